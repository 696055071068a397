"""The command `detect --field`: the fronts of every step of a simulation."""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_strips.api.field_files import FieldSeries
from fem_strips.api.function_detector import FunctionDetector
from fem_strips.api.function_result import FunctionResult
from fem_strips.cli.arguments import FIELD_ENDINGS
from fem_strips.cli.ending import was_interrupted
from fem_strips.cli.inputs import Picture
from fem_strips.cli.naming import stems
from fem_strips.cli.plan import failure
from fem_strips.cli.record import is_done, remove_record, write_field_record
from fem_strips.cli.settings import Settings
from fem_strips.cli.terminal import complain, say
from fem_strips.io.atomic import require_writable
from fem_strips.io.write.csv import write_records_csv
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.parallel import on_root

ROW = np.dtype(
    [
        ("step", "i8"),
        ("time", "f8"),
        ("curves", "i8"),
        ("length", "f8"),
        ("regions", "i8"),
        ("area", "f8"),
    ]
)


def run(comm: MPI.Comm, arguments: argparse.Namespace, settings: Settings) -> int:
    """Process every file that can be, and return the exit status. Collective."""
    paths, status = list(dict.fromkeys(arguments.images)), 0
    fields, endings = (
        [Picture(path, field=arguments.field) for path in paths],
        FIELD_ENDINGS.values(),
    )
    for field, stem in on_root(
        comm, lambda: stems(fields, paths, settings.folder, endings)
    ).items():
        try:
            _process(comm, field, stem, settings, speaks=comm.rank == 0 and not arguments.quiet)
        except (OSError, ValueError, RuntimeError) as error:  # Those are raised on every rank.
            if arguments.traceback or was_interrupted(error):
                raise
            status = 1
            if comm.rank == 0:
                complain(failure(field, error))
    return status


def _process(comm: MPI.Comm, field: Picture, stem: str, settings: Settings, speaks: bool) -> None:
    start, paths = time.perf_counter(), settings.paths(stem)
    tell = say if speaks else lambda line: None
    if settings.skip_existing and on_root(comm, lambda: is_done(field, stem, settings)):
        tell(f"{field.path.name}: skipped")
        return
    series = FieldSeries(comm, field.path, field.field)
    options = settings.options | {"petsc_options": settings.petsc_options}
    detector, space, rows, areas = None, None, [], []
    try:
        for step, t in enumerate(series.times):
            f = series.read(step)
            if step == 0:
                on_root(comm, lambda: _clear(stem, settings))
            if detector is None or f.function_space is not space:
                if detector is not None:
                    detector.destroy()
                detector, space = FunctionDetector(f.function_space), f.function_space
            found = detector(f, value_range=settings.value_range, **options)  # type: ignore[arg-type]
            found.write(paths["series"], t=t)
            found.write(paths["curves"], t=t)
            rows.append((step, t, *_measures(found)))
            areas.append(_with_time(found.region_properties, step, t))
            tell("step {}, t = {:g}: {} curves of length {:.6g}, {} regions".format(*rows[-1]))
    finally:
        if detector is not None:
            detector.destroy()

    def finish() -> None:
        write_records_csv(paths["fronts"], [np.array(rows, ROW)])
        write_records_csv(paths["region_table"], areas)
        write_field_record(field, stem, settings, series.times, comm.size)

    on_root(comm, finish)
    seconds = time.perf_counter() - start
    tell(f"{field.path.name}: {len(rows)} steps, {seconds:.1f} s → {Path(settings.folder, stem)}.*")


def _clear(stem: str, settings: Settings) -> None:
    """So that no step of an earlier run stays in the series."""
    require_writable(settings.folder)
    remove_record(stem, settings)
    for name in "series", "curves":
        settings.paths(stem)[name].unlink(missing_ok=True)


def _measures(found: FunctionResult) -> tuple[int, float, int, float]:
    """The area is that of the regions whose mean is above the middle of all the means."""
    length = sum(np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in found.polylines)
    regions = found.region_properties
    mean = regions["mean"] if regions["mean"].ndim == 1 else np.linalg.norm(regions["mean"], axis=1)
    middle = (np.fmin.reduce(mean, initial=np.nan) + np.fmax.reduce(mean, initial=np.nan)) / 2
    return (
        len(found.polylines),
        float(length),
        len(regions),
        float(regions["area"][mean > middle].sum()),
    )


def _with_time(regions: Array, step: int, t: float) -> Array:
    timed = np.zeros(len(regions), [("step", "i8"), ("time", "f8"), *regions.dtype.descr])
    timed["step"], timed["time"], timed[list(regions.dtype.names or ())] = step, t, regions
    return timed

"""The fronts of every step of a simulation."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.api.function_detector import FunctionDetector
from fem_strips.api.function_result import FunctionResult
from fem_strips.api.solid_result import SolidResult
from fem_strips.cli.arguments import CHECKPOINT, FIELD_ENDINGS
from fem_strips.cli.job_context import JobContext, Report
from fem_strips.io.checkpoint import StepCheckpoint
from fem_strips.io.field_series import FieldSeries
from fem_strips.io.write.csv import write_records_csv
from fem_strips.io.write.series import times_of
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.failures import on_root

STEP = [("step", "i8"), ("time", "f8")]
# By dimension: what the fronts are and their measure, and the measure of the regions.
WORDS = {2: ("curves", "length", "area"), 3: ("surfaces", "area", "volume")}
SERIES = "series", "curves"


def follow_field(context: JobContext) -> Report:
    """Collective."""
    comm, job, settings, _ = context
    series, paths = FieldSeries(comm, job.input.path, job.input.field), settings.paths(job.stem)
    options: Any = {"petsc_options": settings.petsc_options, "value_range": settings.value_range}
    options |= settings.options | {"repair": settings.repair}
    rows: list[Array] = []
    regions: list[Array] = []
    checkpoint = None
    if context.checkpoint:
        checkpoint = StepCheckpoint(comm, context.checkpoint, settings.given, context.tell)
        rows, regions = checkpoint.load(series.checksum, lambda: _times_written(paths))
    space, first = None, len(rows)
    with ExitStack() as in_use:
        for step, t in list(enumerate(series.times))[first:]:
            f = series.read(step)
            if step == first:
                context.begin_writing()
                on_root(comm, lambda: None if first else _clear(context))
                if series.warning:
                    context.tell("warning", series.warning)
            if f.function_space is not space:
                in_use.close()
                space = f.function_space
                detector = in_use.enter_context(FunctionDetector(space))
            with context.telling_warnings(f"step {step}: "):
                found = detector(f, **options)
            for name in SERIES:
                found.write(paths[name], t=t)
            fronts, measure, extent = WORDS[space.mesh.topology.dim]
            columns = [*STEP, (fronts, "i8"), (measure, "f8"), ("regions", "i8"), (extent, "f8")]
            rows.append(np.array([row := (step, t, *_measures(found, extent))], columns))
            regions.append(_with_time(found.region_properties, step, t))
            if checkpoint:
                checkpoint.save(series.checksum, rows, regions)
            words = f"step {{}}, t = {{:g}}: {{}} {fronts} of {measure} {{:.6g}}, {{}} regions"
            context.tell("note", words.format(*row))
    on_root(comm, lambda: write_records_csv(paths["fronts"], rows))
    on_root(comm, lambda: write_records_csv(paths["region_table"], regions))
    return f"{len(rows)} step{'s' * (len(rows) > 1)}", {"times": series.times}


def _times_written(paths: dict[str, Path]) -> set[float]:
    return set.intersection(*(set(times_of(paths[name])) for name in SERIES))


def _clear(context: JobContext) -> None:
    """So that no step of an earlier run stays in the series, or is resumed from."""
    for ending in *(FIELD_ENDINGS[name] for name in SERIES), CHECKPOINT:
        (context.settings.folder / (context.job.stem + ending)).unlink(missing_ok=True)


def _measures(found: FunctionResult, extent: str) -> tuple[int, float, int, float]:
    """The `extent` is that above the first phase, or above the middle of the regions' means."""
    if isinstance(found, SolidResult):
        count, length = len(np.unique(found.surfaces.cell_data["surface"])), found.surfaces.area
    else:
        steps = [np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in found.polylines]
        count, length = len(steps), sum(steps)
    regions = found.region_properties
    mean = regions["mean"] if regions["mean"].ndim == 1 else np.linalg.norm(regions["mean"], axis=1)
    middle = (np.fmin.reduce(mean, initial=np.nan) + np.fmax.reduce(mean, initial=np.nan)) / 2
    is_above = (
        regions["phase"] > 1 if found.parameters.keys() & {"level", "phases"} else mean > middle
    )
    return count, float(length), len(regions), float(regions[extent][is_above].sum())


def _with_time(regions: Array, step: int, t: float) -> Array:
    timed = np.zeros(len(regions), [*STEP, *regions.dtype.descr])
    timed["step"], timed["time"], timed[list(regions.dtype.names or ())] = step, t, regions
    return timed

"""The job for a field. It finds the fronts in each step of a simulation, and tabulates them."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_strips.api.function_detector import FunctionDetector
from fem_strips.api.function_result import FunctionResult
from fem_strips.api.solid_result import SolidResult
from fem_strips.api.tracker import Tracker
from fem_strips.cli.job_context import JobContext
from fem_strips.cli.record import read_record, record_path, recorded_endings, write_record
from fem_strips.cli.terminal import counted
from fem_strips.io.checkpoint import StepCheckpoint, StepTables
from fem_strips.io.field_series import FieldSeries
from fem_strips.io.write.csv import write_events_csv, write_records_csv
from fem_strips.io.write.series import remove_series, times_of
from fem_strips.runtime.arrays import Array, Bools
from fem_strips.runtime.mpi.failures import on_root

# The files that gain an entry with each step. The tables are written at the end.
SERIES_FILES = ("series", "curves")

# The tables of fronts, regions and tracks begin with these columns.
STEP_COLUMNS = [("step", "i8"), ("time", "f8")]


class _ColumnNames(NamedTuple):
    """The names of those columns in the table of fronts that depend on the dimension."""

    front_count: str
    front_size: str
    region_size: str


_COLUMN_NAMES = {
    2: _ColumnNames("curves", "length", "area"),
    3: _ColumnNames("surfaces", "area", "volume"),
}


def run_field_job(context: JobContext) -> str:
    """Process each step that no checkpoint has, write the files, and sum them up. Collective."""
    comm = context.comm
    settings = context.settings
    paths = context.paths_in(settings.folder)
    series = FieldSeries(comm, context.job.input.path, context.job.input.field)
    options: dict[str, Any] = {
        **settings.options,
        "petsc_options": settings.petsc_options,
        "value_range": settings.value_range,
        "repair": settings.repair,
    }

    front_rows: list[Array] = []
    region_tables: list[Array] = []
    checkpoint = None
    if settings.checkpoint:
        checkpoint = StepCheckpoint(comm, context.checkpoint_path, settings.given, context.tell)
        front_rows, region_tables = checkpoint.load(series.checksum, lambda: _times_written(paths))
    first_step = len(front_rows)

    tracker = Tracker() if "tracks" in paths else None
    track_tables: list[Array] = []

    space = None
    with ExitStack() as open_detector:
        for step in range(first_step, len(series.times)):
            t = series.times[step]
            f = series.read(step)
            if step == first_step:  # Only now, so that a file that cannot be read replaces nothing.
                on_root(comm, lambda: _remove_earlier_run(context, is_resumed=first_step > 0))
                if series.warning:
                    context.tell("warning", series.warning)
            if f.function_space is not space:  # The steps share a detector while they share a mesh.
                open_detector.close()
                space = f.function_space
                detector = open_detector.enter_context(FunctionDetector(space))

            with context.telling_warnings(f"step {step}: "):
                found = detector(f, **options)
            for name in SERIES_FILES:
                found.write(paths[name], t=t)

            names = _COLUMN_NAMES[space.mesh.topology.dim]
            front_row = _front_row(found, step, t, names)
            front_rows.append(front_row)
            region_tables.append(_with_step_columns(found.region_properties, step, t))
            if tracker:
                track_tables.append(_with_step_columns(tracker.update(found, t), step, t))
            if checkpoint:
                checkpoint.save(series.checksum, StepTables(front_rows, region_tables))
            context.tell("note", _step_summary(front_row, names))

    on_root(comm, lambda: write_records_csv(paths["fronts"], front_rows))
    on_root(comm, lambda: write_records_csv(paths["region_table"], region_tables))
    if tracker:
        on_root(comm, lambda: write_records_csv(paths["tracks"], track_tables))
        on_root(comm, lambda: write_events_csv(paths["events"], tracker.events))
    details = {"times": series.times}
    stem = context.job.stem
    on_root(comm, lambda: write_record(settings.folder, stem, context.record_with(details)))
    return counted(len(front_rows), "step")


def _times_written(paths: dict[str, Path]) -> set[float]:
    """Return the times that all of the `SERIES_FILES` already have."""
    times_of_files = [set(times_of(paths[name])) for name in SERIES_FILES]
    return set.intersection(*times_of_files)


def _remove_earlier_run(context: JobContext, *, is_resumed: bool) -> None:
    """Delete an earlier run's record and tables, and its steps unless this run resumes it."""
    folder = context.settings.folder
    stem = context.job.stem
    earlier = read_record(folder, stem) or {}

    record_path(folder, stem).unlink(missing_ok=True)
    for ending in recorded_endings(earlier):
        if ending.endswith(".csv"):
            (folder / (stem + ending)).unlink(missing_ok=True)
    if not is_resumed:
        context.checkpoint_path.unlink(missing_ok=True)
        for name in SERIES_FILES:
            remove_series(context.paths_in(folder)[name])


def _front_row(found: FunctionResult, step: int, t: float, names: _ColumnNames) -> Array:
    """Make the table of fronts for one step. It is a structured array with a single row."""
    front_count, front_size = _measure_fronts(found)
    regions = found.region_properties
    upper_size = regions[names.region_size][_are_upper_regions(found)].sum()
    columns = [
        *STEP_COLUMNS,
        (names.front_count, "i8"),
        (names.front_size, "f8"),
        ("regions", "i8"),
        (names.region_size, "f8"),
    ]
    return np.array([(step, t, front_count, front_size, len(regions), upper_size)], columns)


def _measure_fronts(found: FunctionResult) -> tuple[int, float]:
    """Return the number and the total length of the curves, or the total area of the surfaces."""
    if isinstance(found, SolidResult):
        surface_numbers = np.unique(found.surfaces.cell_data["surface"])
        return len(surface_numbers), float(found.surfaces.area)
    lengths = [np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in found.polylines]
    return len(lengths), float(sum(lengths))


def _are_upper_regions(found: FunctionResult) -> Bools:
    """Tell which regions lie on the upper side of the fronts.

    With `level` or `phases`, these are the regions of all phases but the first. Otherwise their
    mean lies above the middle between the least and the greatest mean.
    """
    regions = found.region_properties
    if "level" in found.parameters or "phases" in found.parameters:
        return regions["phase"] > 1
    means = regions["mean"]
    if means.ndim > 1:
        means = np.linalg.norm(means, axis=1)
    # Unlike `nanmin` and `nanmax`, these accept an array that has no number at all.
    least = np.fmin.reduce(means, initial=np.nan)
    greatest = np.fmax.reduce(means, initial=np.nan)
    middle = float(least + greatest) / 2
    return means > middle


def _with_step_columns(regions: Array, step: int, t: float) -> Array:
    """Put the `STEP_COLUMNS` before those of a table of regions."""
    table = np.zeros(len(regions), [*STEP_COLUMNS, *regions.dtype.descr])
    table["step"] = step
    table["time"] = t
    table[list(regions.dtype.names or ())] = regions
    return table


def _step_summary(front_row: Array, names: _ColumnNames) -> str:
    """Put a row of the table of fronts into words."""
    row = front_row[0]
    fronts = f"{row[names.front_count]} {names.front_count}"
    size = f"{names.front_size} {row[names.front_size]:.6g}"
    return f"step {row['step']}, t = {row['time']:g}: {fronts} of {size}, {row['regions']} regions"

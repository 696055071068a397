"""The job for a field. It finds the fronts in each step of a simulation, and tabulates them."""

from collections.abc import Generator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from fem_strips.api.function_detector import FunctionDetector
from fem_strips.api.function_result import FunctionResult
from fem_strips.api.tracker import Tracker
from fem_strips.cli.formats import FIELD_ENDINGS
from fem_strips.cli.job_context import JobContext
from fem_strips.cli.outputs.fronts import front_row, step_summary, with_step_columns
from fem_strips.cli.publishing import remove_output
from fem_strips.cli.record import earlier_endings, record_path, write_record
from fem_strips.cli.terminal import counted
from fem_strips.io.checkpoint import StepCheckpoint, StepTables
from fem_strips.io.field_series import FieldSeries
from fem_strips.io.write.csv import write_events_csv, write_records_csv
from fem_strips.io.write.series import remove_series, times_of
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.failures import on_root

# The files that gain an entry with each step. The tables are written at the end.
SERIES_FILES = ("series", "curves")


def run_field_job(context: JobContext) -> str:
    """Process each step that no checkpoint has, write the files, and sum them up. Collective."""
    comm = context.comm
    settings = context.settings
    paths = context.paths_in(settings.folder)
    series = FieldSeries(comm, context.job.input.path, context.job.input.field)

    tables = StepTables(fronts=[], regions=[])
    checkpoint = None
    if settings.checkpoint:
        checkpoint = StepCheckpoint(comm, context.checkpoint_path, settings.given, context.tell)
        tables = checkpoint.load(series.checksum, lambda: _times_written(paths))
    first_step = len(tables.fronts)

    tracker = Tracker() if "tracks" in paths else None
    track_tables: list[Array] = []

    with closing(_detect_in_steps(context, series, first_step)) as results:
        for step, found in enumerate(results, first_step):
            t = series.times[step]
            tables.fronts.append(front_row(found, step, t))
            tables.regions.append(with_step_columns(found.region_properties, step, t))
            if tracker:
                track_tables.append(with_step_columns(tracker.update(found, t), step, t))

            if step == first_step:  # Only now, so that a run that fails at once deletes nothing.
                on_root(comm, lambda: _remove_earlier_run(context, is_resumed=first_step > 0))
            for name in SERIES_FILES:
                found.write(paths[name], t=t)
            if checkpoint:
                checkpoint.save(series.checksum, tables)
            context.tell("note", step_summary(tables.fronts[-1]))

    def write_tables_and_record() -> None:
        write_records_csv(paths["fronts"], tables.fronts)
        write_records_csv(paths["region_table"], tables.regions)
        if tracker:
            write_records_csv(paths["tracks"], track_tables)
            write_events_csv(paths["events"], tracker.events)
        record = context.record_with({"times": series.times})
        write_record(settings.folder, context.job.stem, record)

    on_root(comm, write_tables_and_record)
    return counted(len(tables.fronts), "step")


def _detect_in_steps(
    context: JobContext, series: FieldSeries, first_step: int
) -> Generator[FunctionResult, None, None]:
    """Read each step from `first_step` on, and yield its result. Collective, as is closing it."""
    settings = context.settings
    options: dict[str, Any] = {
        **settings.options,
        "petsc_options": settings.petsc_options,
        "value_range": settings.value_range,
        "repair": settings.repair,
    }
    space = None
    with ExitStack() as open_detector:
        for step in range(first_step, len(series.times)):
            f = series.read(step)
            if step == first_step and series.warning:
                context.tell("warning", series.warning)
            if f.function_space is not space:  # The steps share a detector while they share a mesh.
                open_detector.close()
                space = f.function_space
                detector = open_detector.enter_context(FunctionDetector(space))
            with context.telling_warnings(f"step {step}: "):
                found = detector(f, **options)
            yield found


def _times_written(paths: dict[str, Path]) -> set[float]:
    """Return the times that all of the `SERIES_FILES` already have."""
    times_of_files = [set(times_of(paths[name])) for name in SERIES_FILES]
    return set.intersection(*times_of_files)


def _remove_earlier_run(context: JobContext, *, is_resumed: bool) -> None:
    """Delete an earlier run's record and tables, and its steps unless this run resumes it."""
    folder = context.settings.folder
    stem = context.job.stem
    series_endings = [FIELD_ENDINGS[name] for name in SERIES_FILES]
    endings = earlier_endings(folder, stem)

    record_path(folder, stem).unlink(missing_ok=True)
    for ending in endings:
        if ending not in series_endings:
            remove_output(folder, stem, ending)
    if not is_resumed:
        context.checkpoint_path.unlink(missing_ok=True)
        for ending in series_endings:
            remove_series(folder / (stem + ending))

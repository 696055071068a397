"""One job after another, whether it is an image, a volume or a field."""

import time
import traceback
from contextlib import closing
from functools import partial

from mpi4py import MPI

from fem_strips.cli.ending import FailedAlone, all_arrive, was_interrupted
from fem_strips.cli.field_job import follow_field
from fem_strips.cli.grid_job import search_grid
from fem_strips.cli.job_context import JobContext
from fem_strips.cli.plan import Job, failure
from fem_strips.cli.progress import Progress
from fem_strips.cli.record import write_record
from fem_strips.cli.settings import Settings
from fem_strips.io.write.vtx import require_vtx
from fem_strips.pipeline.grids.workspace import GridWorkspace
from fem_strips.runtime.mpi.failures import on_root


def run_jobs(
    comm: MPI.Comm, jobs: list[Job], settings: Settings, progress: Progress, traces: bool
) -> None:
    """A job that fails on all ranks of `comm` is reported, and the next one starts. Collective."""
    if "vtx" in settings.endings:
        require_vtx()
    failed = comm.Dup()
    with closing(GridWorkspace(comm)) as workspace:
        for job in jobs:
            try:
                _run(JobContext(comm, job, settings, progress), workspace)
            except Exception as error:
                if was_interrupted(error):
                    raise
                if not all_arrive(failed):
                    raise FailedAlone from error
                workspace.close()
                if comm.rank == 0:
                    if traces:
                        traceback.print_exception(error)
                    progress.tell("failed", failure(job.input, error))
    failed.Free()


def _run(context: JobContext, workspace: GridWorkspace) -> None:
    comm, job, settings, _ = context
    start = time.perf_counter()
    context.tell("step", "reading")
    is_grid = job.input.field is None
    summary, details = search_grid(context, workspace) if is_grid else follow_field(context)
    on_root(
        comm, lambda: write_record(job.input, job.stem, settings, details | {"ranks": comm.size})
    )
    if checkpoint := context.checkpoint:
        on_root(comm, partial(checkpoint.unlink, missing_ok=True))
    spent = f"{time.perf_counter() - start:.1f} s on {comm.size} rank{'s' * (comm.size > 1)}"
    context.tell("done", f"{summary}, {spent} → {settings.folder / job.stem}.*")

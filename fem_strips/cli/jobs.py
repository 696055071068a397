"""The loop over jobs. It sees to their failures, whatever kind their input is."""

import time
import traceback
from contextlib import closing

from mpi4py import MPI

from fem_strips.cli.field_job import run_field_job
from fem_strips.cli.grid_job import run_grid_job
from fem_strips.cli.job_context import JobContext, Training
from fem_strips.cli.plan import Job, failure_message
from fem_strips.cli.progress import Progress
from fem_strips.cli.settings import Settings
from fem_strips.cli.shutdown import FailedAlone, all_ranks_arrive, was_interrupted
from fem_strips.cli.terminal import counted
from fem_strips.io.write.vtx import require_vtx
from fem_strips.pipeline.grids.workspace import GridWorkspace
from fem_strips.runtime.mpi.failures import on_root


def run_jobs(
    comm: MPI.Comm, jobs: list[Job], settings: Settings, training: Training, progress: Progress
) -> None:
    """Run one job after another. One that fails on all ranks is reported. Collective.

    Raises:
        FailedAlone: If a job fails on some ranks only, since the others cannot then go on.
    """
    if "vtx" in settings.endings:
        require_vtx()
    failure_comm = comm.Dup()
    with closing(GridWorkspace(comm)) as workspace:
        for job in jobs:
            try:
                _run_job(JobContext(comm, job, settings, training, progress), workspace)
            except Exception as error:
                if was_interrupted(error):
                    raise
                if not all_ranks_arrive(failure_comm):
                    raise FailedAlone from error
                workspace.close()  # The next job must not inherit a solver that has failed.
                if comm.rank == 0:
                    if settings.traceback:
                        traceback.print_exception(error)
                    progress.tell("failed", failure_message(job.input, error))
    failure_comm.Free()


def _run_job(context: JobContext, workspace: GridWorkspace) -> None:
    """Do the work of one job, and report it as done. Collective."""
    comm = context.comm
    job = context.job
    settings = context.settings
    started = time.perf_counter()
    context.tell("step", "reading")
    is_grid = job.input.field is None
    summary = run_grid_job(context, workspace) if is_grid else run_field_job(context)
    if settings.checkpoint:
        on_root(comm, lambda: context.checkpoint_path.unlink(missing_ok=True))

    seconds = time.perf_counter() - started
    cost = f"{seconds:.1f} s on {counted(comm.size, 'rank')}"
    context.tell("done", f"{summary}, {cost} → {settings.folder / job.stem}.*")

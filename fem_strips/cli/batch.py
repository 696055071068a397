"""The command `detect`. It plans a job for each input, runs the jobs, and sums the run up."""

import argparse
import gc
import time
from importlib import import_module
from itertools import chain
from pathlib import Path

from mpi4py import MPI

from fem_strips.cli.claims import Claims
from fem_strips.cli.job_context import Training
from fem_strips.cli.plan import Plan, make_plan
from fem_strips.cli.progress import Progress
from fem_strips.cli.settings import Settings
from fem_strips.cli.shutdown import catch_signals
from fem_strips.cli.terminal import print_error, print_line, print_warning
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.io.atomic import require_writable
from fem_strips.runtime.mpi.failures import on_root
from fem_strips.runtime.stack.launcher import Launch, launch
from fem_strips.runtime.stack.libraries import require_dolfinx


def run_batch(comm: MPI.Comm, arguments: argparse.Namespace) -> int:
    """Process every input that can be processed, and return the exit status. Collective."""
    started = time.perf_counter()
    settings = Settings.of(arguments)
    budget = MemoryBudget.of(comm, is_binding=not settings.ignore_memory_limit, names_flags=True)
    plan = on_root(comm, lambda: make_plan(arguments.images, settings, budget))

    task = launch()
    if comm.rank == 0 and not settings.quiet:
        _print_opening(plan, task)
    job_failures = _run_plan(comm, plan, settings, task) if plan.job_count else []
    if comm.rank == 0:
        _print_closing(plan, job_failures, settings, time.perf_counter() - started)
    return 1 if plan.failures or job_failures else 0


def _lacks_mpi(task: Launch) -> bool:
    """Tell whether this process is one of several tasks that MPI does not connect."""
    return task.size > 1 and MPI.COMM_WORLD.size == 1


def _run_plan(comm: MPI.Comm, plan: Plan, settings: Settings, task: Launch) -> list[str]:
    """Run the shared jobs and then each rank's own, and return why any failed. Collective."""
    on_root(comm, lambda: require_writable(settings.folder))
    stems_to_claim = [job.stem for job in plan.shared_jobs] if _lacks_mpi(task) else []
    with (
        Claims(settings.folder, stems_to_claim, task) as claims,
        Progress(comm, plan.job_count, quiet=settings.quiet) as progress,
    ):
        _load_libraries()  # This gives the other tasks the time to make their claims.
        claims.require_no_rival()
        from fem_strips.cli.jobs import run_jobs

        training = _train(comm, plan, settings)
        run_jobs(comm, plan.shared_jobs, settings, training, progress)
        run_jobs(MPI.COMM_SELF, plan.jobs_of_ranks[comm.rank], settings, training, progress)
        progress.wait_for_all_jobs()
    return progress.failures


def _train(comm: MPI.Comm, plan: Plan, settings: Settings) -> Training:
    """Learn from any scribbles, for the jobs of the inputs that have none. Collective."""
    from fem_strips.cli.grid_job import learn_from_scribbles

    drawn_on = plan.drawn_on
    all_jobs = chain(plan.shared_jobs, *plan.jobs_of_ranks)
    if drawn_on is None or all(job.input == drawn_on for job in all_jobs):
        return Training(drawn_on, classifier=None)
    return Training(drawn_on, learn_from_scribbles(comm, drawn_on, settings))


def _load_libraries() -> None:
    """Import DOLFINx and all else that the jobs need. Collective, since it starts PETSc."""
    # The imports bring many objects and no garbage, so the collector need never look at them.
    gc.disable()
    require_dolfinx()
    import_module("fem_strips.cli.jobs")
    gc.freeze()
    gc.enable()
    catch_signals()


def _print_opening(plan: Plan, task: Launch) -> None:
    """Say whether this task works alone, and which inputs are skipped."""
    if _lacks_mpi(task):
        print_line(
            f"task {task.rank} of {task.size} works alone, since the launcher gave it no MPI"
        )
    for skipped in plan.skipped:
        print_line(f"{skipped.name}: skipped")


def _print_closing(plan: Plan, job_failures: list[str], settings: Settings, seconds: float) -> None:
    """Count the inputs, and list the files that were not read and the inputs that failed."""
    failures = plan.failures + job_failures
    done_count = plan.job_count - len(job_failures)
    # The last line of a single job, or its error, says all that there is to say.
    needs_totals = done_count + len(failures) > 1 or plan.skipped or plan.unread
    if needs_totals and not settings.quiet:
        print_line(
            f"{done_count} done, {len(plan.skipped)} skipped, {len(failures)} failed in "
            f"{seconds:.1f} s; results in {settings.folder}"
        )
    _print_unread(plan.unread, quiet=settings.quiet)
    for message in failures:
        print_error(message)


def _print_unread(unread: dict[Path, str | None], *, quiet: bool) -> None:
    """List the files that were not read, with a line for each reason."""
    for reason in dict.fromkeys(unread.values()):
        names = ", ".join(str(file) for file in unread if unread[file] == reason)
        line = f"not read ({reason or 'no image of a known format'}): {names}"
        are_pictures = reason is not None
        if not quiet:
            print_line(line)
        elif are_pictures:  # Even a quiet run must not leave those out in silence.
            print_warning(line)

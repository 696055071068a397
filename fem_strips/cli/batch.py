"""The command `detect`."""

import argparse
import gc
import time
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from fem_strips.cli.claims import claimed
from fem_strips.cli.ending import catch_signals
from fem_strips.cli.plan import make_plan
from fem_strips.cli.progress import Progress
from fem_strips.cli.settings import Settings
from fem_strips.cli.terminal import complain, say
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.io.atomic import require_writable
from fem_strips.runtime.mpi.failures import on_root
from fem_strips.runtime.stack.launcher import launch
from fem_strips.runtime.stack.libraries import require_dolfinx


def run(comm: MPI.Comm, arguments: argparse.Namespace) -> int:
    """Process every input that can be, and return the exit status. Collective."""
    start, settings = time.perf_counter(), Settings.of(arguments)
    budget = MemoryBudget.of(comm, not settings.ignore_memory_limit, names_flags=True)
    plan = on_root(comm, lambda: make_plan(arguments.images, settings, budget))
    failures, done, task = plan.failures, 0, launch()
    is_alone = task.size > 1 and MPI.COMM_WORLD.size == 1
    if is_alone and not arguments.quiet:
        say(f"task {task.rank} of {task.size} works alone, since the launcher gave it no MPI")
    for data in plan.skipped if comm.rank == 0 and not arguments.quiet else ():
        say(f"{data.name}: skipped")
    if plan.count:
        on_root(comm, lambda: require_writable(settings.folder))
        stems = [job.stem for job in plan.split] if is_alone else []
        with (
            claimed(settings.folder, stems, task) as require_no_rival,
            Progress(comm, plan.count, arguments.quiet) as progress,
        ):
            _load_libraries()  # This gives the other tasks the time to make their claims.
            require_no_rival()
            from fem_strips.cli.jobs import run_jobs

            for group, jobs in (comm, plan.split), (MPI.COMM_SELF, plan.own[comm.rank]):
                run_jobs(group, jobs, settings, progress, arguments.traceback)
            progress.wait_for_all()
        failures, done = failures + progress.failures, plan.count - len(progress.failures)
    if comm.rank == 0:
        if (done + len(failures) > 1 or plan.skipped or plan.unread) and not arguments.quiet:
            say(
                f"{done} done, {len(plan.skipped)} skipped, {len(failures)} failed in "
                f"{time.perf_counter() - start:.1f} s; results in {settings.folder}"
            )
        _name_unread(plan.unread, arguments.quiet)
        for message in failures:
            complain(message)
    return 1 if failures else 0


def _name_unread(unread: dict[Path, str | None], quiet: bool) -> None:
    """A line for each reason. A picture that is left out is worth a warning to a quiet run."""
    for reason in dict.fromkeys(unread.values()):
        names = ", ".join(str(file) for file in unread if unread[file] == reason)
        line = f"not read ({reason or 'no image of a known format'}): {names}"
        if not quiet:
            say(line)
        elif reason:
            complain(line, "warning")


def _load_libraries() -> None:
    """They bring many objects and no garbage, which the collector need never look at."""
    gc.disable()
    require_dolfinx()
    import_module("fem_strips.cli.jobs")
    gc.freeze()
    gc.enable()
    catch_signals()

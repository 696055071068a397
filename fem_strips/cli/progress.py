"""Shows the messages of all ranks' jobs on the first rank, with a bar if that has a terminal."""

import sys
import time
from typing import Literal, Self

from mpi4py import MPI

from fem_strips.cli.terminal import escaped, print_line, print_warning

# A "step" says what a job is busy with, and may go unseen. A "note" is printed unless the run is
# quiet, and a "warning" always. Each job ends with either "done" or "failed".
type MessageKind = Literal["step", "note", "warning", "done", "failed"]

# Without a bar, at least so long passes between two lines about steps.
STEP_LINE_INTERVAL_SECONDS = 2.0

# Once the first rank has no more jobs of its own, it looks for messages at this interval.
POLL_SECONDS = 0.02

# The width of the bar, in characters.
BAR_WIDTH = 20


class Progress:
    """The progress of a number of jobs. Construction is collective.

    The other ranks send their messages without waiting. The first rank shows them whenever it has
    one of its own, and in `wait_for_all_jobs`. The bar is visible within a `with` block.

    Attributes:
        failures: The message of each job that has failed. All ranks have them once
            `wait_for_all_jobs` has returned.
    """

    def __init__(self, comm: MPI.Comm, job_count: int, *, quiet: bool) -> None:
        self.failures: list[str] = []
        self._comm = comm.Dup()
        self._job_count = job_count
        self._quiet = quiet
        self._finished_count = 0
        self._time_of_step_line = time.monotonic()
        self._pending_sends: list[MPI.Request] = []
        self._bar = None
        if comm.rank == 0 and not quiet and sys.stderr.isatty() and sys.stdout.isatty():
            from rich import progress

            self._bar = progress.Progress(
                progress.BarColumn(BAR_WIDTH),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.description}", markup=False),
                transient=True,
            )
            total = job_count if job_count > 1 else None  # Without a total, the bar pulses.
            self._bar_task = self._bar.add_task("starting", total=total)

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar:
            self._bar.stop()

    def tell(self, kind: MessageKind, text: str) -> None:
        """Have a message shown. Exactly one rank must end each job with "done" or "failed"."""
        if self._comm.rank == 0:
            self._show(kind, text)
            self._show_received()
        else:
            self._pending_sends = [send for send in self._pending_sends if not send.Test()]
            self._pending_sends.append(self._comm.isend((kind, text), dest=0))

    def wait_for_all_jobs(self) -> None:
        """Show messages until every job has ended, and share the `failures`. Collective."""
        if self._comm.rank == 0:
            while self._finished_count < self._job_count:
                time.sleep(POLL_SECONDS)
                self._show_received()
        MPI.Request.waitall(self._pending_sends)
        self.failures = self._comm.bcast(self.failures)

    def _show_received(self) -> None:
        while self._comm.iprobe():
            kind, text = self._comm.recv()
            self._show(kind, text)

    def _show(self, kind: MessageKind, text: str) -> None:
        match kind:
            case "step":
                self._print_step(text)
            case "note":
                self._print(text)
            case "warning":
                print_warning(text)
            case "done":
                self._finished_count += 1
                if self._job_count > 1:
                    text = f"[{self._finished_count}/{self._job_count}] {text}"
                self._print(text)
            case "failed":
                self._finished_count += 1
                self.failures.append(text)
        if self._bar:
            description = escaped(text) if kind == "step" else None  # None keeps the last one.
            self._bar.update(
                self._bar_task,
                completed=self._finished_count,
                description=description,
                refresh=True,
            )

    def _print_step(self, text: str) -> None:
        """Print a step now and then, so that a log shows life. A bar shows each step itself."""
        now = time.monotonic()
        if not self._bar and now > self._time_of_step_line + STEP_LINE_INTERVAL_SECONDS:
            self._time_of_step_line = now
            self._print(text)

    def _print(self, text: str) -> None:
        if not self._quiet:
            print_line(text)

"""All ranks' news, shown by the first: one bar on a terminal, and plain lines in a log."""

import sys
import time
from typing import Literal, Self

from mpi4py import MPI

from fem_strips.cli.terminal import complain, plain, say

type Kind = Literal["step", "note", "warning", "done", "failed"]

LOG_INTERVAL = 2.0  # Seconds between two lines on steps.


class Progress:
    """For `total` jobs. Construction and `wait_for_all` are collective."""

    def __init__(self, comm: MPI.Comm, total: int, quiet: bool) -> None:
        self.failures: list[str] = []
        self._comm, self._total, self._quiet = comm.Dup(), total, quiet
        self._finished, self._logged = 0, time.monotonic()
        self._sending: list[MPI.Request] = []
        self._bar = None
        if comm.rank == 0 and not quiet and sys.stderr.isatty() and sys.stdout.isatty():
            from rich import progress

            self._bar = progress.Progress(
                progress.BarColumn(20),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.description}", markup=False),
                transient=True,
            )
            self._task = self._bar.add_task("starting", total=total if total > 1 else None)

    def tell(self, kind: Kind, text: str) -> None:
        """Each job must end with "done" or "failed", from one rank."""
        if self._comm.rank == 0:
            self._show(kind, text)
            self._receive()
        else:
            self._sending = [request for request in self._sending if not request.Test()]
            self._sending.append(self._comm.isend((kind, text), dest=0))

    def wait_for_all(self) -> None:
        while self._comm.rank == 0 and self._finished < self._total:
            time.sleep(0.02)
            self._receive()
        MPI.Request.waitall(self._sending)
        self.failures = self._comm.bcast(self.failures)

    def _receive(self) -> None:
        while self._comm.iprobe():
            self._show(*self._comm.recv())

    def _show(self, kind: Kind, text: str) -> None:
        self._finished += kind in ("done", "failed")
        if kind == "failed":
            self.failures.append(text)
        elif kind == "warning":
            complain(text, "warning")
        elif kind != "step" and not self._quiet:
            count = f"[{self._finished}/{self._total}] " * (kind == "done" and self._total > 1)
            say(count + text)
        elif not (self._quiet or self._bar) and time.monotonic() > self._logged + LOG_INTERVAL:
            self._logged = time.monotonic()
            say(text)
        if self._bar:
            description = plain(text) if kind == "step" else None
            self._bar.update(
                self._task, completed=self._finished, description=description, refresh=True
            )

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar:
            self._bar.stop()

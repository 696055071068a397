"""What every kind of job has to work with."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from fem_strips.cli.arguments import CHECKPOINT
from fem_strips.cli.plan import Job
from fem_strips.cli.progress import Kind, Progress
from fem_strips.cli.record import remove_record
from fem_strips.cli.settings import Settings
from fem_strips.runtime.mpi.failures import on_root

type Report = tuple[str, dict[str, Any]]  # What a job adds to its last line, and to its record.


class JobContext(NamedTuple):
    comm: MPI.Comm
    job: Job
    settings: Settings
    progress: Progress

    @property
    def checkpoint(self) -> Path | None:
        path = self.settings.folder / (self.job.stem + CHECKPOINT)
        return path if self.settings.checkpoint else None

    def tell(self, kind: Kind, text: str) -> None:
        if self.comm.rank == 0:
            self.progress.tell(kind, f"{self.job.input.name}: {text}")

    @contextmanager
    def telling_warnings(self, prefix: str = "") -> Iterator[None]:
        """Those that the block gives become lines of the progress."""
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield
        for each in caught:
            self.tell("warning", f"{prefix}{each.message}")

    def begin_writing(self) -> dict[str, Path]:
        """The file for each format. The old record no longer vouches for them. Collective."""
        on_root(self.comm, lambda: remove_record(self.job.stem, self.settings))
        return self.settings.paths(self.job.stem)

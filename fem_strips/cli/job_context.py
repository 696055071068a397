"""What every kind of job is given, and what it hands back."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from fem_strips.cli.formats import CHECKPOINT_ENDING
from fem_strips.cli.plan import Job
from fem_strips.cli.progress import MessageKind, Progress
from fem_strips.cli.record import remove_record
from fem_strips.cli.settings import Settings
from fem_strips.runtime.mpi.failures import on_root


class JobReport(NamedTuple):
    """What a job has found."""

    summary: str  # For its last line of progress.
    details: dict[str, Any]  # For its record.


@dataclass(frozen=True)
class JobContext:
    """A job with the ranks that work on it, the settings of the run, and the way to the user."""

    comm: MPI.Comm
    job: Job
    settings: Settings
    progress: Progress

    @property
    def paths(self) -> dict[str, Path]:
        """The path of each file that the job is to write, but for its record."""
        return self.settings.paths(self.job.stem)

    @property
    def checkpoint_path(self) -> Path:
        """The path of the job's checkpoint, whether or not `--checkpoint` was given."""
        return self.settings.folder / (self.job.stem + CHECKPOINT_ENDING)

    def tell(self, kind: MessageKind, text: str) -> None:
        """Show a message under the name of the input. Only that of the job's first rank counts."""
        if self.comm.rank == 0:
            self.progress.tell(kind, f"{self.job.input.name}: {text}")

    @contextmanager
    def telling_warnings(self, prefix: str = "") -> Iterator[None]:
        """Catch the Python warnings of a block, and show them as the job's own at its end."""
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield
        for warning in caught:
            self.tell("warning", f"{prefix}{warning.message}")

    def remove_old_record(self) -> None:
        """Remove the record of an earlier run. Call this before replacing any file. Collective."""
        on_root(self.comm, lambda: remove_record(self.job.stem, self.settings))

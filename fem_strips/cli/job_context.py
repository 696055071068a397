"""What every kind of job is given."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_strips.cli.formats import CHECKPOINT_ENDING
from fem_strips.cli.inputs import Input
from fem_strips.cli.plan import Job
from fem_strips.cli.progress import MessageKind, Progress
from fem_strips.cli.record import make_record
from fem_strips.cli.settings import Settings
from fem_strips.features.scribbles.classifier import Classifier


@dataclass(frozen=True)
class Training:
    """Where the phases of a run with scribbles are learned. Without scribbles, both are None.

    Attributes:
        drawn_on: The input that the scribbles belong to.
        classifier: What was learned from them, if any job has another input.
    """

    drawn_on: Input | None
    classifier: Classifier | None


@dataclass(frozen=True)
class JobContext:
    """A job with the ranks that work on it, what all jobs share, and the way to the user."""

    comm: MPI.Comm
    job: Job
    settings: Settings
    training: Training
    progress: Progress

    @property
    def classifier(self) -> Classifier | None:
        """What the scribbles on another input have taught, or None if this job has none to use."""
        if self.job.input == self.training.drawn_on:
            return None
        return self.training.classifier

    def paths_in(self, folder: Path) -> dict[str, Path]:
        """Return the path in `folder` of each file that the job is to write, but for its record."""
        endings = self.settings.endings
        return {name: folder / (self.job.stem + ending) for name, ending in endings.items()}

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

    def record_with(self, details: dict[str, Any]) -> dict[str, Any]:
        """Make the job's record. The `details` are the entries that depend on its kind."""
        details = details | {"ranks": self.comm.size}
        return make_record(self.job.input, self.settings, self.training.drawn_on, details)

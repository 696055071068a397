"""Lets tasks that have no MPI find out, through the output folder, whether they do the same work.

A scheduler that is given the wrong MPI option starts several tasks, each of which believes that it
is alone. That is fine if they have different inputs, but not if they would write the same files.
"""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Self

from fem_strips.runtime.stack.launcher import Launch

# The tasks that a scheduler has started together, as one job step, agree in these variables.
_JOB_STEP_VARIABLES = ("SLURM_JOB_ID", "SLURM_RESTART_COUNT", "SLURM_STEP_ID", "FLUX_JOB_ID")


class Claims:
    """The marks by which a task announces, within a `with` block, the stems that it will write.

    Each stem has a hidden folder. A task that claims it puts an empty file there, which is named
    after its job step and its rank.
    """

    def __init__(self, folder: Path, stems: Iterable[str], task: Launch) -> None:
        self._folder = folder
        self._task = task
        self._job_step = _digest(repr([os.environ.get(name) for name in _JOB_STEP_VARIABLES]))
        mark_name = f"{self._job_step}.{task.rank}"
        self._marks = {stem: folder / f".claim-{_digest(stem)}" / mark_name for stem in stems}
        self._has_rival = False

    def __enter__(self) -> Self:
        for mark in self._marks.values():
            mark.parent.mkdir(exist_ok=True)
            mark.touch()
        return self

    def require_no_rival(self) -> None:
        """Raise a RuntimeError if another task of this job step has claimed one of the stems."""
        for stem, own_mark in self._marks.items():
            marks = own_mark.parent.glob(f"{self._job_step}.*")
            if any(mark != own_mark for mark in marks):
                self._has_rival = True
                raise RuntimeError(
                    f"several of the {self._task.size} tasks would each write "
                    f"{self._folder / stem}.* alone, since the launcher gave them no MPI; start "
                    "them with srun --mpi=pmi2 for MPICH or srun --mpi=pmix for Open MPI, or give "
                    "each its own input and output"
                )

    def __exit__(self, *exception: object) -> None:
        if self._has_rival:
            return  # The marks stay, so that the rival stops too. A later step clears them away.
        for own_mark in self._marks.values():
            with suppress(OSError):
                for mark in own_mark.parent.iterdir():
                    mark.unlink()
                own_mark.parent.rmdir()


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]

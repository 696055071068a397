"""Tasks that have no MPI find out through the output folder whether they have the same work."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_strips.runtime.stack.launcher import Launch

_OF_A_STEP = "SLURM_JOB_ID", "SLURM_RESTART_COUNT", "SLURM_STEP_ID", "FLUX_JOB_ID"


@contextmanager
def claimed(folder: Path, stems: Iterable[str], task: Launch) -> Iterator[Callable[[], None]]:
    """Yields a check, which raises if another task of this step has claimed one of the `stems`.

    The claims then stay, so that the other task stops too. The next step clears them away.
    """
    step = _digest(repr([os.environ.get(name) for name in _OF_A_STEP]))
    claims = {stem: folder / f".claim-{_digest(stem)}" / f"{step}.{task.rank}" for stem in stems}
    for claim in claims.values():
        claim.parent.mkdir(exist_ok=True)
        claim.touch()

    def check() -> None:
        for stem, claim in claims.items():
            if set(claim.parent.glob(f"{step}.*")) - {claim}:
                claims.clear()
                raise RuntimeError(
                    f"several of the {task.size} tasks would each write {folder / stem}.* alone, "
                    "since the launcher gave them no MPI; start them with srun --mpi=pmi2 for "
                    "MPICH or srun --mpi=pmix for Open MPI, or give each its own input and output"
                )

    try:
        yield check
    finally:
        for claim in claims.values():
            with suppress(OSError):
                for each in claim.parent.iterdir():
                    each.unlink()
                claim.parent.rmdir()


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]

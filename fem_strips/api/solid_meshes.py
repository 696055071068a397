"""What the ways to a mesh of tetrahedra share: the checks, the progress bar and the warnings."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.solid.room import require_room
from fem_strips.meshing.solid.tetrahedra import STEPS, tetrahedra_of
from fem_strips.meshing.solid.voxels import Solid
from fem_strips.meshing.tagged_mesh import MeshData
from fem_strips.meshing.wishes import Only, Wishes
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.parallel import failing_together, require_agreement

LONG_WORK = 100_000  # From so many cubes on a rank, a terminal shows a bar.


def checked_wishes(
    comm: MPI.Comm,
    corners: Floats,
    size: float,
    max_size: float | None,
    only: Only,
    drop_loose: bool,
) -> Wishes:
    """Collective."""
    with failing_together(comm):
        wishes = Wishes.of(size, max_size, only, drop_loose)
    require_agreement(comm, "the mesh", wishes)
    require_room(MemoryBudget.of(comm), corners, wishes)
    return wishes


def meshed(comm: MPI.Comm, solid: Solid, wishes: Wishes) -> MeshData:
    """Collective."""
    cubes = np.prod(np.ptp(solid.corners, axis=0) / wishes.size) / comm.size
    with _progress(comm.rank == 0 and cubes > LONG_WORK and sys.stderr.isatty()) as tell:
        data, cautions = tetrahedra_of(comm, solid, wishes, tell)
    for words in cautions:
        warnings.warn(words, stacklevel=3)
    return data


@contextmanager
def _progress(is_shown: bool) -> Iterator[Callable[[str], object]]:
    if not is_shown:
        yield lambda step: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=len(STEPS))
        yield lambda step: bar.update(
            task, description=step, completed=STEPS.index(step), refresh=True
        )

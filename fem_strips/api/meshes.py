"""What the ways to a mesh share: the checks of the wishes, and the progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.plane.room import require_room as require_plane_room
from fem_strips.meshing.solid.room import require_room
from fem_strips.meshing.solid.voxels import Solid
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.meshing.wishes import Only, Wishes
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.failures import failing_together, on_root, require_agreement

LONG_WORK = 100_000  # From so many cubes on a rank, a terminal shows a bar.


def checked_wishes(
    comm: MPI.Comm,
    corners: Floats,
    usual: float,
    size: float | None,
    max_size: float | None,
    only: Only,
    **switches: bool,
) -> Wishes:
    """For a mesh of the box between these `corners`, whose size is the `usual` one. Collective."""
    with failing_together(comm):
        wishes = Wishes.of(corners.shape[1], usual, size, max_size, only, **switches)
    require_agreement(comm, "the mesh", wishes)
    if corners.shape[1] == 3:
        require_room(MemoryBudget.of(comm), corners, wishes)
    else:
        on_root(comm, lambda: require_plane_room(np.ptp(corners, axis=0), wishes))
    return wishes


def checked_world[T](comm: MPI.Comm, world: bool, place: Callable[[], T]) -> T | None:
    """The `place`, if it is asked for. Collective."""
    with failing_together(comm):
        if not isinstance(world, int | np.bool_) or world not in (True, False):
            raise ValueError(f"world must be True or False, not {world!r}")
        found = place() if world else None
    require_agreement(comm, "world", bool(world))
    return found


def meshed(comm: MPI.Comm, solid: Solid, wishes: Wishes) -> TaggedMesh:
    """Collective."""
    from fem_strips.meshing.solid.tetrahedra import STEPS, tetrahedra_of

    cubes = np.prod(np.ptp(solid.corners, axis=0) / wishes.size) / comm.size
    with _progress(STEPS, comm.rank == 0 and cubes > LONG_WORK and sys.stderr.isatty()) as tell:
        return tetrahedra_of(comm, solid, wishes, tell)


@contextmanager
def _progress(steps: tuple[str, ...], is_shown: bool) -> Iterator[Callable[[str], object]]:
    if not is_shown:
        yield lambda step: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=len(steps))
        yield lambda step: bar.update(
            task, description=step, completed=steps.index(step), refresh=True
        )

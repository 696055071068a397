"""What `to_mesh` and `mesh_volume` do round the meshing: check the options, and show progress."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.domain import MeshDomain
from fem_strips.meshing.from_regions import to_mesh
from fem_strips.meshing.options import MeshArguments, MeshOptions
from fem_strips.meshing.plane.memory import require_memory_for_triangles
from fem_strips.meshing.size_functions import gathered_size, is_on_a_mesh
from fem_strips.meshing.sizes import MeshSizes
from fem_strips.meshing.solid.memory import MeshEstimate, require_memory_for_tetrahedra
from fem_strips.meshing.solid.tetrahedra import STEPS
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.regions.regions import Regions
from fem_strips.runtime.mpi.failures import failing_together, on_root, require_agreement

# A terminal shows a progress bar for tetrahedra if each rank has more cubes of the mesh size.
MIN_CUBES_FOR_A_BAR = 100_000


def checked_mesh_options(domain: MeshDomain, given: MeshArguments) -> MeshOptions:
    """Check what a user asks of a mesh, before any work is done. Collective.

    Raises:
        ValueError: For a bad value, if the ranks disagree, or if the mesh cannot fit in memory.
    """
    comm = domain.comm
    options = _agreed_options(domain, given)
    if domain.dimension == 3:
        estimate = MeshEstimate(domain.box, domain.volume_shape)
        require_memory_for_tetrahedra(MemoryBudget.of(comm), estimate, options)
    else:  # The first rank makes all triangles.
        on_root(comm, lambda: require_memory_for_triangles(np.ptp(domain.box, axis=0), options))
    return options


def _agreed_options(domain: MeshDomain, given: MeshArguments) -> MeshOptions:
    """Check the arguments, and make a `size` that lies on a mesh a function of x. Collective."""
    comm = domain.comm
    with failing_together(comm):
        options = MeshOptions.of(given, domain.dimension, domain.default_size)
    # As text, since a function of x can be neither sent nor compared.
    require_agreement(comm, "the mesh", repr(options))
    require_agreement(comm, "whether size is a Function", is_on_a_mesh(given.size))
    if not is_on_a_mesh(given.size):
        return options
    function = gathered_size(given.size, domain)
    sizes = MeshSizes.of(function.at, given.max_size, domain.default_size)
    return replace(options, sizes=replace(sizes, landmarks=function.landmarks))


def is_world_wanted(comm: MPI.Comm, world: bool) -> bool:
    """Tell whether the mesh is to have the size and the place that the file states. Collective.

    Raises:
        ValueError: Unless the user's option `world` is True or False, alike on all ranks.
    """
    with failing_together(comm):
        if not isinstance(world, int | np.bool_) or world not in (True, False):
            raise ValueError(f"world must be True or False, not {world!r}")
    require_agreement(comm, "world", bool(world))
    return bool(world)


def mesh_with_progress(
    domain: MeshDomain,
    get_regions: Callable[[], Regions],
    options: MeshOptions,
    *,
    has_thin_features: bool,
) -> TaggedMesh:
    """Mesh the regions, with a progress bar if many tetrahedra are to be made. Collective.

    Args:
        domain: Where the regions lie, and where the mesh is to go.
        get_regions: Gives the regions. It may have to compute them first.
        options: What the user asks of the mesh.
        has_thin_features: Whether the borders are the centres of thin lines or sheets.
    """
    comm = domain.comm
    cubes_along_axes = np.ptp(domain.box, axis=0) / options.sizes.coarsest
    cubes_per_rank = np.prod(cubes_along_axes) / comm.size
    takes_long = domain.dimension == 3 and cubes_per_rank > MIN_CUBES_FOR_A_BAR
    is_shown = takes_long and comm.rank == 0 and sys.stderr.isatty()
    with _progress_bar(STEPS, is_shown) as report_step:
        return to_mesh(
            domain,
            get_regions,
            options,
            has_thin_features=has_thin_features,
            report_step=report_step,
        )


@contextmanager
def _progress_bar(steps: tuple[str, ...], is_shown: bool) -> Iterator[Callable[[str], object]]:
    """Give a function that moves a bar on to one of the `steps`, or does nothing."""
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

"""The memory that tetrahedra need, so that a mesh which cannot fit is refused before it is made.

The command asks this before it loads DOLFINx, when only the box is known. The mesher asks again
once it has the range of the sizes. It asks a last time once it has the octree, which tells how many
cells the borders and the thin parts will add.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.solid.lattice import SizeRange, VoxelLattice
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.memory import format_bytes

# These lie a little above the measured peaks. The voxels are those of the lattice.
BYTES_PER_CELL = 450
BYTES_PER_VOXEL = 30
# The voxels of a field are made whole on each rank, which takes more for each.
BYTES_PER_FIELD_VOXEL = 90
# So many tetrahedra fill a cube of the lattice.
CELLS_PER_CUBE = 12
# Up to so many remain for each face on a border, of a cube or a voxel, once the mesh is coarsened.
CELLS_PER_BORDER_FACE = 5.5
# No machine could hold a lattice with so many voxels along a side. Smaller sizes count as that one.
MAX_VOXELS_PER_SIDE = 2**20
# The size that a message proposes is found in steps of this factor.
SIZE_FACTOR = 1.1


class MeshEstimate(NamedTuple):
    """What is known of a mesh before it is made.

    Attributes:
        corners: The least and the greatest corner of its box.
        shape: The slices, rows and columns of the voxels in the box, if they are known.
        sizes: The range of the sizes, if that is known.
        border_faces: The number of the octree's faces on borders, if that is known.
        local_cubes: The number of cubes that fill the box if each has the size at its place. It is
            0 unless that size varies, and holds also away from the borders.
    """

    corners: Floats
    shape: tuple[int, ...] | None
    sizes: SizeRange | None = None
    border_faces: float | None = None
    local_cubes: float = 0

    @property
    def longest_side(self) -> float:
        return float(np.ptp(self.corners, axis=0).max())


class _Need(NamedTuple):
    """The cells of a mesh, and the bytes that all ranks together need and have for it."""

    cells: float
    needed: int
    available: int
    tile_count: int


def require_memory_for_tetrahedra(
    budget: MemoryBudget, estimate: MeshEstimate, options: MeshOptions
) -> int:
    """Return the bytes that a mesh needs, or raise a ValueError that says what would fit."""
    # A size that varies is taken to be as large as it can be, until its range is known.
    coarsest = min(options.sizes.coarsest, estimate.longest_side)
    sizes = estimate.sizes or SizeRange(coarsest, coarsest, options.sizes.grown)
    need = _need(budget, estimate, sizes, sizes.least)
    if need.needed <= need.available or options.ignore_memory_limit:
        return need.needed

    which = "a size of" if sizes.is_uniform else "a size that falls to"
    advice = _what_would_fit(budget, estimate, sizes, need)
    if need.tile_count > budget.ranks:
        advice += " Or use more ranks on more nodes."
    raise ValueError(
        f"{which} {sizes.least:g} gives about {need.cells:.2g} cells, which need "
        f"{format_bytes(need.needed)} of memory, and {format_bytes(need.available)} is available. "
        f"{advice}"
    )


def _need(budget: MemoryBudget, estimate: MeshEstimate, sizes: SizeRange, least: float) -> _Need:
    """Estimate a mesh whose `sizes` are all scaled, so that they begin at `least`."""
    least = max(least, estimate.longest_side / MAX_VOXELS_PER_SIDE)
    factor = least / sizes.least
    if estimate.shape is None:  # Unknown voxels are taken to have the size.
        counts = np.ceil(np.ptp(estimate.corners, axis=0) / least).astype(np.int64)
    else:
        counts = np.array(estimate.shape[::-1])
    scaled = sizes._replace(least=least, greatest=least * (sizes.greatest / sizes.least))
    lattice = VoxelLattice.of(estimate.corners, counts, scaled)

    top_cubes = math.prod(len(lattice.planes(axis, lattice.top_level)) - 1 for axis in range(3))
    cubes = max(top_cubes, estimate.local_cubes * factor**-3)
    cells = CELLS_PER_CUBE * cubes + CELLS_PER_BORDER_FACE * (estimate.border_faces or 0)
    needed = BYTES_PER_CELL * cells + BYTES_PER_VOXEL * math.prod(lattice.counts.tolist())
    # A rank without a tile is of no help until the mesh is finished.
    tile_count = math.prod(lattice.tile_counts)
    return _Need(cells, int(needed), budget.per_rank * min(budget.ranks, tile_count), tile_count)


def _what_would_fit(
    budget: MemoryBudget, estimate: MeshEstimate, sizes: SizeRange, need: _Need
) -> str:
    """Propose the least size that fits, or else what to give up."""
    are_thin_parts_counted = estimate.border_faces is not None
    least = max(sizes.least, estimate.longest_side / MAX_VOXELS_PER_SIDE)
    while least < estimate.longest_side:
        least = float(f"{SIZE_FACTOR * least:.2g}")
        tried = _need(budget, estimate, sizes, least)
        if tried.needed <= tried.available:
            doubt = "" if are_thin_parts_counted else ", unless thin parts add many cells"
            if sizes.is_uniform:
                return f"A size of {least:g} would fit{doubt}."
            return f"Sizes that are {least / sizes.least:.3g} times as large would fit{doubt}."

    part = f"take a part: {100 * need.available / need.needed:.2g} % of the box would fit."
    if not are_thin_parts_counted:
        return f"No larger size would help, since the voxels alone need too much. So {part}"
    return (
        "No larger size would help, since thin parts need their cells. Give up small regions with "
        f"min_region, or {part}"
    )

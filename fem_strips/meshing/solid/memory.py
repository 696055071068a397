"""The memory that tetrahedra need, so that a mesh which cannot fit is refused before it is made.

The command asks this before it loads DOLFINx, when only the box is known. The mesher asks again
once it has the octree, which tells how many cells the borders and the thin parts will add.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.solid.lattice import VoxelLattice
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
        border_faces: The number of the octree's faces on borders, if that is known.
    """

    corners: Floats
    shape: tuple[int, ...] | None
    border_faces: float | None = None

    def lattice(self, size: float, max_size: float) -> VoxelLattice:
        """Return the lattice for these sizes. Unknown voxels are taken to have the size."""
        extent = np.ptp(self.corners, axis=0)
        size = max(size, float(extent.max()) / MAX_VOXELS_PER_SIDE)
        counts = np.ceil(extent / size) if self.shape is None else np.array(self.shape[::-1])
        return VoxelLattice.of(self.corners, counts.astype(np.int64), size, max(size, max_size))

    def cells_and_bytes(self, size: float, max_size: float) -> tuple[float, float]:
        """Estimate the cells and the memory of all ranks together, for these sizes."""
        lattice = self.lattice(size, max_size)
        cubes = math.prod(len(lattice.planes(axis, lattice.top_level)) - 1 for axis in range(3))
        cells = CELLS_PER_CUBE * cubes + CELLS_PER_BORDER_FACE * (self.border_faces or 0)
        voxels = math.prod(lattice.counts.tolist())
        return cells, BYTES_PER_CELL * cells + BYTES_PER_VOXEL * voxels


def require_memory_for_tetrahedra(
    budget: MemoryBudget, estimate: MeshEstimate, options: MeshOptions
) -> int:
    """Return the bytes that a mesh needs, or raise a ValueError that says what would fit."""
    cells, needed = estimate.cells_and_bytes(options.size, options.max_size)
    # A rank without a tile is of no help until the mesh is finished.
    lattice = estimate.lattice(options.size, options.max_size)
    tile_count = math.prod(len(lattice.tile_planes(axis)) - 1 for axis in range(3))
    available = budget.per_rank * min(budget.ranks, tile_count)
    if needed <= available or options.ignore_memory_limit:
        return int(needed)
    raise ValueError(
        f"a size of {options.size:g} gives about {cells:.2g} cells, which need "
        f"{format_bytes(int(needed))} of memory, and {format_bytes(available)} is available. "
        f"{_what_would_fit(estimate, options, available)} Or use more ranks on more nodes."
    )


def _what_would_fit(estimate: MeshEstimate, options: MeshOptions, available: int) -> str:
    """Propose the least size that fits, or else what to give up."""
    longest_side = float(np.ptp(estimate.corners, axis=0).max())
    size = max(options.size, longest_side / MAX_VOXELS_PER_SIDE)
    while size < longest_side:
        size = float(f"{SIZE_FACTOR * size:.2g}")
        if estimate.cells_and_bytes(size, options.max_size)[1] <= available:
            doubt = ", unless thin parts add many cells" if estimate.border_faces is None else ""
            return f"A size of {size:g} would fit{doubt}."
    _, needed = estimate.cells_and_bytes(options.size, options.max_size)
    return (
        "No larger size would help, since thin parts need their cells. Give up small regions with "
        f"min_region, or take a part: {100 * available / needed:.2g} % of the box would fit."
    )

"""The memory that tetrahedra need, so that a mesh which cannot fit is refused before it is made.

The command asks this before it loads DOLFINx, when only the box is known. The mesher asks again
once it has the octree, which tells how many cells the borders and the thin parts will add.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.options import MeshOptions
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.memory import format_bytes

# These lie a little above the measured peaks. The voxels are those of the lattice.
BYTES_PER_CELL = 450
BYTES_PER_VOXEL = 30
# The voxels of a field are made whole on each rank, which takes more for each.
BYTES_PER_FIELD_VOXEL = 100
# So many tetrahedra fill a cube of the lattice.
CELLS_PER_CUBE = 12
# So many are added for each face on a border, of a cube or a voxel, once the mesh is coarsened.
CELLS_PER_BORDER_FACE = 4
# The size that a message proposes is found in steps of this factor.
SIZE_FACTOR = 1.05


class MeshEstimate(NamedTuple):
    """What a mesh is expected to consist of, on all ranks together.

    Attributes:
        bulk_cells: The cells that fill the box. A larger size gives fewer.
        fine_voxels: The voxels that a size below that of the scan's own adds to the lattice.
        border_cells: The cells that the borders add. A larger size may not give fewer.
        scan_voxels: The voxels that the lattice has at any size.
    """

    bulk_cells: float
    fine_voxels: float
    border_cells: float = 0
    scan_voxels: float = 0

    @classmethod
    def of_box(cls, corners: Floats, options: MeshOptions) -> "MeshEstimate":
        """Estimate the least that a box between these corners needs, whatever is in it."""
        extent = np.ptp(corners, axis=0).tolist()
        return cls(
            bulk_cells=CELLS_PER_CUBE * _cubes_in(extent, options.max_size),
            fine_voxels=_cubes_in(extent, options.size),
        )

    def bytes_at(self, enlargement: float = 1) -> float:
        """Return the memory that is needed if the sizes are multiplied by `enlargement`."""
        cells = self.bulk_cells / enlargement**3 + self.border_cells
        voxels = self.fine_voxels / enlargement**3 + self.scan_voxels
        return BYTES_PER_CELL * cells + BYTES_PER_VOXEL * voxels


def require_memory_for_tetrahedra(
    budget: MemoryBudget, estimate: MeshEstimate, options: MeshOptions
) -> int:
    """Return the bytes that a mesh needs, or raise a ValueError that says what would fit."""
    needed = estimate.bytes_at()
    available = budget.per_rank * budget.ranks
    if needed <= available or options.ignore_memory_limit:
        return int(needed)

    ranks = math.ceil(needed / max(budget.per_rank, 1))
    at_any_size = estimate.bytes_at(math.inf)
    if at_any_size < available:
        enlargement = math.cbrt((needed - at_any_size) / (available - at_any_size))
        remedy = f"A size of {SIZE_FACTOR * enlargement * options.size:.2g} would fit"
        if options.max_size > options.size:
            remedy += f", with a max_size of {SIZE_FACTOR * enlargement * options.max_size:.2g}"
        if not estimate.border_cells:
            remedy += ", unless thin parts add many cells"
    else:
        remedy = (
            "Most cells are needed by thin parts and small regions at any size, so give those up "
            f"with min_region, or take a part: {100 * available / needed:.2g} % would fit"
        )
    cells = estimate.bulk_cells + estimate.border_cells
    raise ValueError(
        f"a size of {options.size:g} gives about {cells:.2g} cells, which need "
        f"{format_bytes(int(needed))} of memory, and {format_bytes(available)} is available. "
        f"{remedy}. As it is, the mesh needs {ranks:.3g} ranks with this much memory for each"
    )


def _cubes_in(extent: list[float], side: float) -> float:
    """Count the cubes of this side that cover a box, or so many that no machine could hold them."""
    return math.prod(min(max(length / side, 1), 2.0**40) for length in extent)

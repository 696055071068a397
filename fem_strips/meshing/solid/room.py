"""The memory that tetrahedra need. The command asks this before it loads DOLFINx."""

import math

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.solid.lattice import CELLS_IN_A_CUBE, CubicLattice
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.memory import format_bytes

BYTES_FOR_A_CELL, BYTES_FOR_A_SMALL_CUBE = 450, 50  # A little above the measured peaks.


def require_memory_for_tetrahedra(
    budget: MemoryBudget, corners: Floats, wishes: MeshOptions, cubes: float | None = None
) -> int:
    """The bytes for a mesh of the box between these corners, or a ValueError if it cannot fit."""
    lattice = CubicLattice.of(corners, wishes.size, wishes.max_size)
    small = math.prod(lattice.counts.tolist())
    cells = CELLS_IN_A_CUBE * (cubes or small / 8**lattice.doublings)
    needed = int(cells * BYTES_FOR_A_CELL + small * BYTES_FOR_A_SMALL_CUBE)
    if needed > (room := budget.per_rank * budget.ranks) and not wishes.ignore_memory_limit:
        raise ValueError(
            f"a size of {wishes.size:g} gives about {cells:.2g} cells, which need "
            f"{format_bytes(needed)} of memory, and {format_bytes(room)} is available: raise "
            "the size or max_size, or use more ranks on more nodes"
        )
    return needed

"""The memory that triangles need. The command asks this before it loads DOLFINx."""

import math

from fem_strips.meshing.options import MeshOptions
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.memory import format_bytes, process_memory

# Both lie a little above what the benchmarks' pictures take.
BYTES_FOR_A_TRIANGLE, TRIANGLES_FOR_A_FACET = 800, 10


def triangle_count(extent: Floats, facets: float) -> float:
    """For a box whose `extent` is counted in the largest cells, with so many on its curves."""
    return math.prod(extent.tolist()) * 4 / math.sqrt(3) + TRIANGLES_FOR_A_FACET * facets


def require_room(extent: Floats, wishes: MeshOptions, facets: float = 0) -> None:
    """Refuses a mesh that cannot fit, of a box with so many `facets` on its curves."""
    even, count = (triangle_count(extent / wishes.max_size, each) for each in (0, facets))
    needed, room = count * BYTES_FOR_A_TRIANGLE, process_memory()
    if needed > room and not wishes.ignore_memory_limit:
        is_busy = count > 2 * even
        raise ValueError(
            f"this mesh has about {count:.2g} triangles"
            f"{', most of them along its curves,' * is_busy} and needs about "
            f"{format_bytes(needed)} of memory, but {format_bytes(room)} is available: choose a "
            f"larger size{', or a coarser partition or a part of the data' * is_busy}"
        )

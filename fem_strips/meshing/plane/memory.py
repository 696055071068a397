"""An estimate of the number of triangles, and a check that they will fit in memory.

The command checks this before it loads DOLFINx, so this module must not import that.
"""

import math

from fem_strips.meshing.options import MeshOptions
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.memory import format_bytes, process_memory

# The peak memory for each triangle. It is a little above what the benchmarks' pictures take.
BYTES_PER_TRIANGLE = 800
# The triangles that each facet on a curve adds. It is a little above the benchmarks' number too.
TRIANGLES_PER_FACET = 10


def estimate_triangle_count(relative_area: float, facet_count: float) -> float:
    """Estimate the number of triangles in a box.

    Args:
        relative_area: Its area, in squares of the size that the cells have away from the curves.
        facet_count: The number of facets on the curves in it.
    """
    equilateral_count = relative_area * 4 / math.sqrt(3)
    return equilateral_count + TRIANGLES_PER_FACET * facet_count


def require_memory_for_triangles(extent: Floats, options: MeshOptions) -> None:
    """Raise a ValueError if even the largest cells that are allowed would not fit in memory.

    Args:
        extent: The width and the height of the data, in the units of the sizes in `options`.
        options: What the user asks of the mesh.
    """
    relative_extent = extent / options.sizes.largest
    require_memory_for_area(math.prod(relative_extent.tolist()), options)


def require_memory_for_area(
    relative_area: float,
    options: MeshOptions,
    facet_count: float = 0,
    *,
    is_lower_bound: bool = False,
) -> None:
    """Raise a ValueError if a mesh would not fit in the memory of this process.

    Args:
        relative_area: Its area, in squares of the size that the cells have away from the curves.
        options: What the user asks of the mesh.
        facet_count: The number of facets on the curves, as far as it is known yet.
        is_lower_bound: Whether only a part of the area has been counted yet.
    """
    count = estimate_triangle_count(relative_area, facet_count)
    needed = count * BYTES_PER_TRIANGLE
    available = process_memory()
    if needed > available and not options.ignore_memory_limit:
        triangles = f"{count:.2g} triangles"
        remedy = "a larger size"
        count_without_curves = estimate_triangle_count(relative_area, 0)
        if count > 2 * count_without_curves:
            triangles += ", most of them along its curves,"
            remedy += ", or a coarser partition or a part of the data"
        about = "at least" if is_lower_bound else "about"
        raise ValueError(
            f"this mesh has {about} {triangles} and needs {about} {format_bytes(needed)} of "
            f"memory, but {format_bytes(available)} is available: choose {remedy}"
        )

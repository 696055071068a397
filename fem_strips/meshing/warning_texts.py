"""The texts of the warnings that several kinds of mesh share.

Each function returns a list with one text, or an empty list if there is nothing to warn of.
"""

from fem_strips.runtime.arrays import Floats, Ints

MAX_LISTED_LABELS = 8


def small_region_warnings(labels: Ints, region_count: int, fate: str) -> list[str]:
    """Warn of regions that are too small for the mesh.

    Args:
        labels: The labels of those regions.
        region_count: The number of all regions that were to be meshed.
        fate: What became of the small ones, such as "have no cell".
    """
    if len(labels) == 0:
        return []
    listed = ", ".join(map(str, labels[:MAX_LISTED_LABELS]))
    if len(labels) > MAX_LISTED_LABELS:
        listed += ", …"
    return [
        f"of {region_count} regions, {len(labels)} are too small for this mesh, and {fate}: "
        f"{listed}"
    ]


def loose_piece_warnings(sizes: Floats, measure: str) -> list[str]:
    """Warn if a mesh has more than one connected component.

    Args:
        sizes: The size of each component.
        measure: The word for that size, "area" or "volume".
    """
    loose_count = len(sizes) - 1
    if loose_count < 1:
        return []
    pieces_hang = "pieces hang" if loose_count > 1 else "piece hangs"
    loose_fraction = 1 - sizes.max() / sizes.sum()
    return [
        f"{loose_count} {pieces_hang} loose from the largest, with {loose_fraction:.2%} of the "
        f"{measure}, which can make a solve singular; drop_loose leaves that out"
    ]

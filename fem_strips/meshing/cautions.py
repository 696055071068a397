"""The warnings that triangles and tetrahedra share. Each function gives one, or none."""

from fem_strips.runtime.arrays import Floats, Ints


def too_small(labels: Ints, count: int, fate: str) -> list[str]:
    listed = ", ".join(map(str, labels[:8])) + ", …" * (len(labels) > 8)
    words = f"of {count} regions, {len(labels)} are too small for this mesh, and {fate}: {listed}"
    return [words] if len(labels) else []


def hanging_loose(sizes: Floats, measure: str) -> list[str]:
    """For the `sizes` of all pieces of a mesh."""
    if (loose := len(sizes) - 1) < 1:
        return []
    return [
        f"{loose} piece{'s hang' if loose > 1 else ' hangs'} loose from the largest, with "
        f"{1 - sizes.max() / sizes.sum():.2%} of the {measure}, which can make a solve "
        "singular; drop_loose leaves that out"
    ]

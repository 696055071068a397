"""Work on long arrays a part at a time, so that NumPy's temporaries stay small and in the cache."""

from collections.abc import Iterator

CHUNK = 1 << 14


def chunks(count: int, size: int = CHUNK) -> Iterator[slice]:
    """Slices that cover range(count). There is always one, though it may be empty."""
    for start in range(0, max(count, 1), size):
        yield slice(start, min(start + size, count))

"""Long arrays cut into chunks, so that NumPy's temporary arrays stay small and in the cache."""

from collections.abc import Iterator

# The usual number of rows in a chunk. So many doubles take 128 KiB.
CHUNK_LENGTH = 1 << 14


def chunks(count: int, size: int = CHUNK_LENGTH) -> Iterator[slice]:
    """Yield slices of at most `size` indices that cover range(count).

    If `count` is 0 there is one empty slice, so that the body of a loop runs at least once.
    """
    for start in range(0, max(count, 1), size):
        yield slice(start, min(start + size, count))

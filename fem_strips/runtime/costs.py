"""What this process has spent so far, by phase. The benchmarks read and reset it."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

seconds: defaultdict[str, float] = defaultdict(float)
bytes_received: defaultdict[str, int] = defaultdict(int)


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Charge the time of a block, or of a decorated function, to `name`."""
    start = time.perf_counter()
    try:
        yield
    finally:
        seconds[name] += time.perf_counter() - start


def count_bytes(name: str, size: int) -> None:
    bytes_received[name] += size

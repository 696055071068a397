"""What this process has spent so far, by phase. The benchmarks read and reset it."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

seconds: defaultdict[str, float] = defaultdict(float)
bytes_received: defaultdict[str, int] = defaultdict(int)
_phases = ["other"]


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Charge the time of a block, or of a decorated function, to `name`."""
    start = time.perf_counter()
    _phases.append(name)
    try:
        yield
    finally:
        _phases.pop()
        seconds[name] += time.perf_counter() - start


def count_bytes(size: int) -> None:
    """Charge a message to the innermost phase."""
    bytes_received[_phases[-1]] += size

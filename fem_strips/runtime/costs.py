"""The time that this process has spent and the bytes that it has received, by stage of the work.

The benchmarks read and reset these counters.
"""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

# The time of a stage includes that of the stages inside it.
seconds: defaultdict[str, float] = defaultdict(float)

# Only the arrays that the helpers in `runtime.mpi` move between ranks count, not PETSc's messages.
bytes_received: defaultdict[str, int] = defaultdict(int)

# The stages that have begun and not yet ended, from the outermost to the innermost.
_open_stages = ["other"]


@contextmanager
def timed(name: str) -> Iterator[None]:
    """Charge the time of a block, or of a decorated function, to the stage `name`."""
    start = time.perf_counter()
    _open_stages.append(name)
    try:
        yield
    finally:
        _open_stages.pop()
        seconds[name] += time.perf_counter() - start


def count_bytes(size: int) -> None:
    """Charge a received message of `size` bytes to the innermost stage."""
    bytes_received[_open_stages[-1]] += size

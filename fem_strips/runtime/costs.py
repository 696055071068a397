"""The time that this process has spent and the bytes that it has received, by phase of the work.

The benchmarks read and reset these counters.
"""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

# The time of a phase includes that of the phases inside it.
seconds: defaultdict[str, float] = defaultdict(float)

# Only the arrays that the helpers in `runtime.mpi` move between ranks count, not PETSc's messages.
bytes_received: defaultdict[str, int] = defaultdict(int)

# The phases that have begun and not yet ended, from the outermost to the innermost.
_open_phases = ["other"]


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Charge the time of a block, or of a decorated function, to the phase `name`."""
    start = time.perf_counter()
    _open_phases.append(name)
    try:
        yield
    finally:
        _open_phases.pop()
        seconds[name] += time.perf_counter() - start


def count_bytes(size: int) -> None:
    """Charge a received message of `size` bytes to the innermost phase."""
    bytes_received[_open_phases[-1]] += size

"""Statistics of values that are spread over the ranks. Everything is collective."""

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array


def extremes(comm: MPI.Comm, values: Array) -> tuple[float, float]:
    """The least and the greatest finite value on any rank; (0, 0) if there is none."""
    low, high = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    if not np.isfinite(high - low):
        values = values[np.isfinite(values)]
        low, high = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    low, high = comm.allreduce(low, MPI.MIN), comm.allreduce(high, MPI.MAX)
    return (low, high) if low <= high else (0.0, 0.0)


def mean(comm: MPI.Comm, values: Array) -> float:
    """The mean of all ranks' values; 0 if there are none."""
    total = comm.allreduce(float(values.sum(dtype=np.float64)))
    return float(total / max(comm.allreduce(values.size), 1))


def quantiles(
    comm: MPI.Comm, values: Array, *levels: float, counts: Array | None = None
) -> list[float]:
    """Exact order statistics of all ranks' finite values, by bisection and without a gather.

    Each value may stand for a whole number of `counts`.
    """
    total = comm.allreduce(values.size if counts is None else int(counts.sum()))
    if total == 0:
        return [0.0] * len(levels)
    ordered = values.astype(np.float64).ravel()
    wanted = np.rint(np.array(levels) * (total - 1)).astype(np.int64)
    if comm.size == 1 and counts is None:
        done = 0
        for place in np.unique(wanted):  # NumPy is slow to find several at once.
            ordered[done:].partition(place - done)
            done = place + 1
        return [float(value) for value in ordered[wanted]]
    before = None if counts is None else np.append(0, counts[ordered.argsort()].cumsum())
    ordered.sort()
    ends = _order_preserving(np.array([[-np.inf], [np.inf]]).view(np.int64))
    low, high = ends.repeat(len(levels), axis=1)
    while (low < high).any():
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = np.searchsorted(ordered, _order_preserving(middle).view(np.float64), side="right")
        below = below if before is None else before[below]
        comm.Allreduce(MPI.IN_PLACE, below)
        low, high = np.where(below > wanted, (low, middle), (middle + 1, high))
    return [float(value) for value in _order_preserving(low).view(np.float64)]


def _order_preserving(bits: Array) -> Array:
    """Between the bits of floats and integers that sort the same way; its own inverse."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

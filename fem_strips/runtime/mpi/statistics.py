"""The extremes, the mean and the quantiles of values that are spread over the ranks.

The values are never gathered. Everything here is collective, and all ranks get the same answer.

This module must not import mpi4py: see `communicator`.
"""

import math

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.spread_rows import SpreadRows

# Weights are rounded to whole numbers, whose sum has about this many bits.
WEIGHT_BITS = 48


def extremes(comm: Comm, values: Array) -> tuple[float, float]:
    """Return the least and the greatest finite value on any rank, or (0, 0) if there is none."""
    least, greatest = _local_extremes(values)
    if not np.isfinite(greatest - least):  # Only then is it worth copying the finite values.
        least, greatest = _local_extremes(values[np.isfinite(values)])
    if comm.size > 1:
        least = comm.allreduce(least, min)
        greatest = comm.allreduce(greatest, max)
    return (least, greatest) if least <= greatest else (0.0, 0.0)


def mean(comm: Comm, values: Array) -> float:
    """Return the mean of all ranks' values, or 0 if there are none."""
    total = comm.allreduce(float(values.sum(dtype=np.float64)))
    count = comm.allreduce(values.size)
    return float(total / max(count, 1))


def quantiles(
    comm: Comm, values: Array, *levels: float, counts: Array | None = None
) -> list[float]:
    """Return quantiles of all ranks' values, or zeros if there are no values.

    Each quantile is exactly one of the values, as with NumPy's method "nearest". So it does not
    depend on how they are spread over the ranks.

    Args:
        comm: The communicator.
        values: This rank's values, all of them finite.
        levels: Fractions, from 0 for the least value to 1 for the greatest.
        counts: How many times each value counts, as a vector of whole numbers. By default, once.
    """
    own_count = values.size if counts is None else int(counts.sum())
    total_count = int(allreduce(comm, np.array([own_count]))[0])
    if total_count == 0:
        return [0.0] * len(levels)

    positions = np.rint(np.array(levels) * (total_count - 1)).astype(np.int64)
    scratch = values.astype(np.float64).ravel()
    if comm.size == 1 and counts is None:
        found = _select_by_partitioning(scratch, positions)
    else:
        found = _select_by_bisection(comm, scratch, counts, positions)
    return [float(value) for value in found]


def median_of_rows(rows: SpreadRows, values: Floats, weights: Floats) -> float:
    """Return the least value of a column up to which the weights add up to half of all.

    Without any weight, this is 0.
    """
    total_weight = rows.total(weights)
    if not total_weight:
        return 0.0
    # Whole numbers have the same sum in any order. A power of two leaves whole weights exact.
    unit = 2.0 ** (np.ceil(np.log2(total_weight)) - WEIGHT_BITS)
    counts = np.rint(weights / unit).astype(np.int64)
    middle = np.array([(int(rows.total(counts)) - 1) // 2])
    own_values = values[rows.own].astype(float)
    return float(_select_by_bisection(rows.comm, own_values, counts[rows.own], middle)[0])


def interpolated_quantile(comm: Comm, values: Array, level: float) -> float:
    """Return the quantile that `np.quantile` gives for all ranks' values, or 0 without any."""
    last = int(allreduce(comm, np.array([values.size]))[0]) - 1
    position = level * last
    levels = np.array([math.floor(position), math.ceil(position)]) / max(last, 1)
    return float(np.quantile(quantiles(comm, values, *levels), position % 1))


def _local_extremes(values: Array) -> tuple[float, float]:
    return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))


def _select_by_partitioning(values: Floats, positions: Ints) -> Floats:
    """Return the values that a sort would put at these `positions`. `values` is reordered."""
    start = 0
    for position in np.unique(positions):  # NumPy is slow to find several at once.
        values[start:].partition(position - start)
        start = position + 1
    return values[positions]


def _select_by_bisection(
    comm: Comm, values: Floats, counts: Ints | None, positions: Ints
) -> Floats:
    """Return the values that a sort of all ranks' would put at these `positions`.

    The bisection runs over integers that stand for all floats in their order. So it ends on an
    exact value, within 64 steps. `values` is sorted in place.
    """
    cumulative_counts = None
    if counts is not None:
        cumulative_counts = np.append(0, counts[values.argsort()].cumsum())
    values.sort()

    low = _floats_to_ordinals(np.full(len(positions), -np.inf))
    high = _floats_to_ordinals(np.full(len(positions), np.inf))
    while (low < high).any():
        middle = (low >> 1) + (high >> 1) + (low & high & 1)  # low + high could overflow.
        own_up_to_middle = values.searchsorted(_ordinals_to_floats(middle), side="right")
        if cumulative_counts is not None:
            own_up_to_middle = cumulative_counts[own_up_to_middle]
        is_high_enough = allreduce(comm, own_up_to_middle) > positions
        low = np.where(is_high_enough, low, middle + 1)
        high = np.where(is_high_enough, middle, high)
    return _ordinals_to_floats(low)


def _floats_to_ordinals(values: Floats) -> Ints:
    """Number doubles in their order, so that neighbouring doubles get neighbouring integers."""
    return _mirror_negatives(values.view(np.int64))


def _ordinals_to_floats(ordinals: Ints) -> Floats:
    return _mirror_negatives(ordinals).view(np.float64)


def _mirror_negatives(bits: Ints) -> Ints:
    """Reverse the order of the negative integers, as the bits of negative floats sort backwards."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

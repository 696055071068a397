"""The distinct values of labelled data, as phases."""

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.mpi.collectives import allgather, bounding_box, rank_offsets
from fem_strips.runtime.mpi.communicator import Comm


def phases_of_values(comm: Comm, values: Floats) -> tuple[Ints, Floats]:
    """For (n, channels) `values`: their phases, with 0 if missing, and each phase's. Collective."""
    starts_run = np.ones(len(values), bool)
    starts_run[1:] = np.any([row[1:] != row[:-1] for row in values.T], axis=0)
    starts = np.flatnonzero(starts_run)
    is_known = np.isfinite(values[starts]).all(axis=1)
    own, which = distinct_rows(values[starts[is_known]])
    table, number = distinct_rows(allgather(comm, own))
    of_runs = np.zeros(len(starts), np.int32)
    of_runs[is_known] = 1 + number[rank_offsets(comm, len(own))[comm.rank] + which]
    return of_runs.repeat(np.diff(starts, append=len(values))), table


def without_rounding_errors(comm: Comm, values: Floats) -> Floats:
    """Values that were computed on each cell differ in their last digits. Collective."""
    size = np.abs(bounding_box(comm, values[np.isfinite(values)][:, None])).max()
    is_tiny = np.abs(values) < 1e-10 * size
    low, high = bounding_box(comm, values[is_tiny][:, None])[:, 0]
    if low < 0 < high:  # These are errors round 0. A material's would have one sign.
        values = np.where(is_tiny, 0.0, values)
    mantissa, exponent = np.frexp(values)
    rounded: Floats = np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
    return np.where(values == np.rint(values), values, rounded)

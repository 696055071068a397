"""The distinct values of labelled data, which become phases, and the way back to the user's own."""

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.mpi.collectives import allgather, bounding_box, rank_offsets
from fem_strips.runtime.mpi.communicator import Comm

# A value that was computed may be off by this fraction of its size.
ROUNDING_ERROR = 1e-10


def phases_of_values(comm: Comm, values: Floats) -> tuple[Ints, Floats]:
    """Number the distinct rows of all ranks' (n, channels) `values` in rising order. Collective.

    Returns:
        The phase of each of this rank's rows, from 1, or 0 if it is missing. Then the value of each
        phase, which is the same on every rank.
    """
    # Labels come in long runs, so only the first row of each run is sorted.
    starts_run = np.ones(len(values), bool)
    starts_run[1:] = np.any([row[1:] != row[:-1] for row in values.T], axis=0)
    starts = np.flatnonzero(starts_run)
    is_known = np.isfinite(values[starts]).all(axis=1)
    own_values, own_row = distinct_rows(values[starts[is_known]])
    value_of_phase, phase_of_gathered = distinct_rows(allgather(comm, own_values))
    first_own = rank_offsets(comm, len(own_values))[comm.rank]

    phase_of_run = np.zeros(len(starts), np.int32)
    phase_of_run[is_known] = 1 + phase_of_gathered[first_own + own_row]
    run_lengths = np.diff(starts, append=len(values))
    return phase_of_run.repeat(run_lengths), value_of_phase


def without_rounding_errors(comm: Comm, values: Floats) -> Floats:
    """Round the `values`, so that those which were computed on each cell agree. Collective.

    They keep the digits of single precision, but not its limits on the exponent.
    """
    size = np.abs(bounding_box(comm, values[np.isfinite(values)][:, None])).max()
    is_tiny = np.abs(values) < ROUNDING_ERROR * size
    low, high = bounding_box(comm, values[is_tiny][:, None])[:, 0]
    if low < 0 < high:  # These are errors round 0. A material's would have one sign.
        values = np.where(is_tiny, 0.0, values)
    mantissa, exponent = np.frexp(values)
    rounded: Floats = np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
    # Single precision would change the whole numbers from 2²⁴ on.
    whole = np.rint(values)
    return np.where(np.isclose(values, whole, rtol=ROUNDING_ERROR, atol=0), whole, rounded)


def with_given_digits(comm: Comm, rounded: Floats, phases: Ints, values: Floats) -> Floats:
    """Restore the digits that `without_rounding_errors` has taken from fractions. Collective.

    Args:
        comm: The ranks that hold the data.
        rounded: The (phases, channels) value of each phase, without rounding errors.
        phases: The phase of each of this rank's cells or nodes, or 0 if it has no data.
        values: The (n, channels) data there. The least in a phase stands for them all.
    """
    has_data = phases > 0
    own_least = np.full(rounded.shape, np.inf)
    np.minimum.at(own_least, phases[has_data] - 1, values[has_data])
    least = allgather(comm, own_least[None]).min(axis=0)
    return np.where(rounded == np.rint(rounded), rounded, least)


def palette_indices(palette: Array, colours: Floats) -> Floats:
    """Find the (phases, 1) numbers that a file stores for these (phases, channels) `colours`.

    Of equal entries in its `palette` the first counts. If a colour is not among them, as in the
    background of a drawing, all the colours are returned as they are.
    """
    if colours.shape[1] not in (1, 3):  # The user has made a channel of alpha.
        return colours
    shown = np.broadcast_to(colours, (len(colours), 3))  # A grey has only one channel.
    entries = np.broadcast_to(palette, (len(palette), 3))
    _, colour_of_row = distinct_rows(np.concatenate([entries, shown]))
    _, first_row_of_colour = np.unique(colour_of_row, return_index=True)
    indices = first_row_of_colour[colour_of_row[len(entries) :]]
    if (indices >= len(entries)).any():
        return colours
    return indices[:, None].astype(float)

"""The steps that JPEG leaves between its blocks on smooth ground, told from the pixels alone."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.window import Window
from fem_strips.runtime.arrays import Floats

SIDE = 8
GREATEST = 30  # In grey levels. A larger step is the picture's own.
OF_CONTRAST = 0.3  # And so is one above this share of the picture's largest.
CALM = 0.34  # Beside a step between blocks, the picture changes by less than this share of it.
COMMON, ALIGNED = 0.01, 3.0  # Such steps lie at this share of the seams, and mostly there.
STRAIGHT_EDGES = 3  # So many of the busiest seams may be edges that happen to lie there.
LEFT = 0.03  # This share of them may be larger than the size that is reported.


class _Tally(NamedTuple):
    counts: Floats  # Of the steps with calm ground beside them, by place in a block and by size.
    by_place: Floats  # The same by their place in the image.
    seams: float  # The crossings of a seam that were looked at.
    largest: float  # Of all steps.


def block_step(comm: MPI.Comm, window: Window, to_channels: Floats, span: float) -> float:
    """The size of the larger such steps, in the channels that the search uses; or 0. Collective."""
    level, size = span / 255, 0
    tallies = [_calm_steps(comm, window, to_channels / level, axis) for axis in (0, 1)]
    limit = min(int(OF_CONTRAST * max(tally.largest for tally in tallies)) + 1, GREATEST)
    for counts, by_place, seams, _ in tallies:
        at_least = counts[:, :limit][:, ::-1].cumsum(axis=1)[:, ::-1]
        phase = at_least[:, 0].argmax()
        on_seams, between = at_least[phase], at_least[(phase + SIDE // 2) % SIDE]
        spread = np.sort(by_place[phase::SIDE])[:-STRAIGHT_EDGES].sum()
        are_aligned = min(on_seams[0], spread) > max(COMMON * seams, ALIGNED * between[0], 20)
        if are_aligned and on_seams[0] > counts[phase].sum() / 2:
            # The picture's own steps lie on the seams no more often than between them.
            is_false = on_seams - ALIGNED * between > LEFT * on_seams[0]
            size = max(size, int(np.flatnonzero(is_false).max(initial=0)))
    return size * level


def _calm_steps(comm: MPI.Comm, window: Window, to_levels: Floats, axis: int) -> _Tally:
    """Along some rows or columns. Collective."""
    lines = np.moveaxis(window.values.take(window.lattice(axis), axis), axis, 0) @ to_levels.T
    # Each change spans three pixels, since colours are stored at half the resolution.
    change = lines[:, 3:] - lines[:, :-3]
    change = np.nan_to_num(np.sqrt(np.einsum("ijk,ijk->ij", change, change)), copy=False)
    step, beside = change[:, 4:-4], np.maximum(change[:, :-8], change[:, 8:])
    place, owned = (
        window.span[1 - axis].start + 6 + np.arange(step.shape[1]),
        window.owned[1 - axis],
    )
    is_own = (owned.start <= place) & (place < owned.stop)
    line, at = np.nonzero(is_own & (step < GREATEST - 0.5) & (beside < CALM * step))
    kinds = place[at] % SIDE * GREATEST + np.rint(step[line, at]).astype(int)
    counts = comm.allreduce(np.bincount(kinds, minlength=SIDE * GREATEST)).reshape(SIDE, GREATEST)
    largest = comm.allreduce(step[:, is_own].max(initial=0), MPI.MAX)
    by_place = comm.allreduce(np.bincount(place[at], minlength=window.size[1 - axis]))
    return _Tally(counts, by_place, comm.allreduce(len(step) * is_own.sum()) / SIDE, largest)

"""Tells labels from pictures. Labels are flat pieces, without noise and without soft borders."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.given.values import phases_of_values
from fem_strips.grid.source import Source
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.mpi.collectives import allgather, allreduce
from fem_strips.runtime.mpi.communicator import Comm

MOST_BORDERS = 0.25  # Of all pairs of neighbours.
# For each pair that differs: nodes like none of their neighbours, as noise makes them; and nodes
# between a lower and a higher neighbour, as anti-aliasing and a quantised blur make them.
MOST_LONE, MOST_BETWEEN = 0.05, 0.2
MOST_BETWEEN_IN_CELLS = 0.4  # A mesh has no anti-aliasing, and may have few cells to a grain.
FEW, MOST_COLOURS, MOST_NEIGHBOURS = 25, 256, 12
RAMP, LONG_RAMP = 0.6, 12  # The share of the borders that the least steps have there; and how many.
CHAIN, NARROW = 0.9, 8.0  # In shading, this share of the borders leads on to bands so narrow.
SKIPPED = 4  # Numbers still count up from 0 if they leave so many out.
FAINT = 1 / 4  # A search finds steps above this share of the range.
PROBE = 8, 512  # Half the rows and the columns of a first look.


class Pieces(NamedTuple):
    """Data whose values are phases. All but the `phases` are the same on every rank."""

    phases: Ints
    values: Floats  # (phases, channels)
    pairs: Ints  # The rows of `values` that touch.
    lengths: Floats  # At how many pairs of neighbours they do.

    @property
    def steps(self) -> Floats:
        steps: Floats = np.abs(np.subtract(*self.values[self.pairs.T])).max(axis=1)
        return steps

    @property
    def are_whole(self) -> bool:
        return bool((self.values == np.rint(self.values)).all())

    @property
    def are_close(self) -> bool:
        """Whether some that touch differ too little for a search."""
        return bool(self.steps.min(initial=np.inf) <= FAINT * np.ptp(self.values))

    def without_hot_pixels(self, sizes: Floats) -> "Pieces":
        """Less the values far beyond the others that only single pixels have."""
        rims = np.bincount(self.pairs.ravel(), self.lengths.repeat(2), len(sizes))
        if len(rest := self.values[rims < 4 * sizes]) < 2:
            return self
        middle = (rest.min() + rest.max()) / 2
        is_hot = (np.abs(self.values - middle) > 2 * np.ptp(rest)).any(axis=1)
        kept = ~is_hot[self.pairs].any(axis=1)
        pairs = (np.cumsum(~is_hot) - 1)[self.pairs[kept]]
        return Pieces(self.phases, self.values[~is_hot], pairs, self.lengths[kept])


def is_busy(source: Source) -> bool:
    """Whether a look at the middle already rules labels out. Does not communicate."""
    halves = (1, *PROBE)[-len(source.layout.size) :]
    box = (
        slice(max(n // 2 - k, 0), min(n // 2 + k, n))
        for n, k in zip(source.layout.size, halves, strict=True)
    )
    steps = np.abs(np.diff(_keys(source.colour(*box))))
    return bool(steps.size > 64 and (steps > 0).mean() > 2.5 * MOST_BORDERS)


def labels_in_grid(lattice: GridGraph, values: Floats) -> Pieces | None:
    """Of these (nodes, channels) `values`, or None if they are no labels. Collective."""
    comm, d, keys = lattice.comm, len(lattice.size), _keys(values)
    links = lattice.edges_between(keys)
    links = links[lattice.are_owned(links) & lattice.present[links].all(axis=1)]
    lower, higher = np.where(keys[links[:, 0]] < keys[links[:, 1]], links.T, links.T[::-1])
    below, above = np.zeros((2, len(keys)), np.int8)  # How many neighbours of each node are.
    for counts, ends in (below, higher), (above, lower):
        np.add.at(counts, ends, np.int8(1))
        lattice.reduce_copies(counts, np.add)
    marks = lattice.present, below + above == 2 * d, (below > 0) & (above > 0)
    nodes, lone, between = allreduce(
        comm, np.array([(each & lattice.is_owned).sum() for each in marks])
    )
    along = np.diff(lattice.ids[links]).ravel()
    steps = np.cumprod([1, *lattice.size[:0:-1]])
    borders = allreduce(comm, np.array([(along == step).sum() for step in steps]))
    if lone > MOST_LONE * borders.sum() or not borders.any():
        return None
    is_layered, is_sharp = (borders > 0).sum() == 1, between <= MOST_BETWEEN * borders.sum()
    if not (is_sharp or is_layered):
        return None
    phases, table = phases_of_values(comm, values)
    found = _pieces(comm, phases, table, phases[links])
    if len(table) == 2 or (is_layered and len(table) < LONG_RAMP):
        return found
    sizes = allreduce(comm, np.bincount(phases[lattice.is_owned], minlength=len(table) + 1))[1:]
    rest = found.without_hot_pixels(sizes) if d == 2 else found
    if len(rest.values) < len(table) and not rest.are_close:  # The search repairs such a picture.
        return None
    is_flat = is_sharp and borders.sum() <= MOST_BORDERS * d * nodes and _are_few(found)
    return found if is_flat and not (_is_chain(found, sizes) or _is_shading(found)) else None


def labels_in_cells(comm: Comm, phases: Ints, table: Floats, beyond: Ints) -> Pieces | None:
    """The same for cells, given the phases `beyond` their facets. Collective."""
    own, has_neighbour = phases[:, None], beyond > 0
    is_below, is_above = has_neighbour & (beyond < own), beyond > own
    is_lone, is_between = (is_below | is_above).all(axis=1), is_below.any(1) & is_above.any(1)
    marks = has_neighbour, is_above, is_lone, is_between
    sides, borders, lone, between = allreduce(comm, np.array([each.sum() for each in marks]))
    if lone > MOST_LONE * borders or not borders:
        return None
    touching = np.column_stack([np.broadcast_to(own, beyond.shape)[is_above], beyond[is_above]])
    found = _pieces(comm, phases, table, touching)
    is_sharp = between <= MOST_BETWEEN_IN_CELLS * borders
    # A layer of one cell may be a material. In a vector, it is more likely a gradient's kink.
    if len(table) < LONG_RAMP and len(table) ** 2 < sides and (is_sharp or table.shape[1] == 1):
        return found
    return found if is_sharp and not _is_chain(found, np.zeros(len(table))) else None


def _keys(values: Floats) -> Floats:
    """One number for each colour."""
    count = values.shape[-1]
    return values[..., 0] if count == 1 else values @ (1e3 * np.pi) ** np.linspace(0, 2, count)


def _pieces(comm: Comm, phases: Ints, table: Floats, touching: Ints) -> Pieces:
    a, b = touching.T.astype(np.int64) - 1
    own = np.column_stack(np.unique(np.minimum(a, b) << 32 | np.maximum(a, b), return_counts=True))
    rows = allgather(comm, own)
    keys, which = distinct_rows(rows[:, :1])
    pairs = np.column_stack(np.divmod(keys[:, 0], 1 << 32))
    return Pieces(phases, table, pairs, np.bincount(which, rows[:, 1]))


def _are_few(pieces: Pieces) -> bool:
    """In an enlarged photograph, each value touches very many others."""
    count, channels = pieces.values.shape
    may_be_many = count <= MOST_COLOURS or (channels == 1 and pieces.are_whole)
    return count < FEW or (may_be_many and len(pieces.pairs) <= MOST_NEIGHBOURS * count)


def _is_chain(pieces: Pieces, sizes: Floats) -> bool:
    """Whether each value leads on to the next in narrow bands, as those of a quantised scan do."""
    leads_on = np.diff(pieces.pairs).ravel() == 1
    if leads_on.sum() < 3 or pieces.lengths[leads_on].sum() < CHAIN * pieces.lengths.sum():
        return False
    rims = np.bincount(pieces.pairs.ravel(), pieces.lengths.repeat(2), len(sizes))
    return bool(2 * sizes[1:-1].sum() < NARROW * rims[1:-1].sum())


def _is_shading(pieces: Pieces) -> bool:
    """Whether the least steps are those of quantised shading, in which each level leads on."""
    _, values, pairs, lengths = pieces
    step, white = pieces.steps, values.max()
    counts_up: Bools = np.logical_and.accumulate(np.diff(values[:, 0], prepend=0) <= SKIPPED)
    # Only labels count up from 0.
    is_counted = (counts_up & pieces.are_whole & (values.shape[1] == 1))[pairs].all(axis=1)
    is_least = step <= 2.001 * step.min()
    touches = np.bincount(pairs[is_least].ravel())
    is_chain = (is_least & ~is_counted).sum() >= 3 and touches.max() <= 2 and 1 in touches
    is_long = is_least.sum() >= LONG_RAMP
    if lengths[is_least].sum() > RAMP * lengths.sum() and (is_chain or is_long):
        return True
    # Beside true edges, shading has only a few borders. Labels so close would also skip numbers.
    level = 1 / 255 if white <= 1 else 1.0 if white <= 255 else 0.0  # Of an 8-bit picture.
    is_gentle = ~is_counted & (step < 1.5 * level)
    skips = (step > 2.5 * level) & (step < 10 * level)
    return bool(is_gentle.sum() >= 3 and lengths[is_gentle].sum() > lengths[skips].sum())

"""Smooth borders between labelled pixels or voxels, which keep each on its own side."""

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.labelling.labelling import Labelling, Stitching
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import inline, vector_kernel
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.failures import failing_together

BLUR, MARGIN = 1.0, 2  # The deviation of a Gaussian, and how far it reaches, in voxels.
CLEAR = 0.05  # A border keeps this share of a link clear of its ends.
# A blur would wipe out thin parts. There a node gets this depth, which those beside a layer have.
THIN = 0.55
FLAT = 0.4  # The depth beside a flat border. The corner of a box gets it too, and so stays sharp.
ROUNDS, BOLDEST = 8, 2.0  # Of the search for each region's offset.
SETTLED, SETTLED_VOXELS = 1e-3, 0.02  # It ends when no region is further off than one of these.


def smooth_labelling(lattice: GridGraph, padded: Ints, sizes: Floats) -> tuple[Labelling, Borders]:
    """Collective. `padded` has the labels with a `MARGIN`; `sizes` has each region's voxels.

    The borders lie where the blurred regions balance. Then each region's are moved out or in, all
    by one offset, until it has its size.
    """
    with failing_together(comm := lattice.comm):
        labels = padded[*(slice(MARGIN, MARGIN + n) for n in lattice.lengths)].ravel()
        links = lattice.links_between(labels)
        depths = _depths_at(lattice, padded, links)
        near, far = depths[links.T]
        rise = np.maximum(near + far, 0.1)
        shares, sides = 0.5 + (near - far) / (2 * rise), labels[links].T.copy()
        labelling = Labelling(lattice, labels, links, shares, depths)
        stitching = Stitching(labelling)
    # The offset that adds a voxel to a region, at a first guess.
    gains = lattice.counts_here(links) / rise
    slopes = allreduce(
        comm, np.bincount(sides.ravel(), np.tile(gains, 2), len(sizes) + 1)[1:] + 0.0
    )
    rates, lacked = 1 / np.where(slopes, slopes, np.inf), np.zeros(len(sizes))
    offsets = np.zeros(len(sizes) + 1, np.float32)
    for _ in range(ROUNDS):
        shifts = (offsets.take(sides[0]) - offsets.take(sides[1])) / rise
        borders = stitching.borders(moved := (shares + shifts).clip(CLEAR, 1 - CLEAR))
        # Rounded, so that the order in which the ranks' parts are summed does not show.
        lacking = (sizes - borders.volumes(len(sizes))).round(4)
        if (np.abs(lacking) <= np.maximum(SETTLED * sizes, SETTLED_VOXELS)).all():
            break
        # A secant step, within bounds, since the neighbours have moved too.
        left = np.divide(lacking, lacked, out=np.zeros(len(sizes)), where=lacked != 0)
        rates /= (1 - left).clip(1 / BOLDEST, BOLDEST)
        offsets[1:], lacked = offsets[1:] + np.rint(rates * lacking * 2**16) / 2**16, lacking
    return labelling._replace(shares=moved), borders


def _depths_at(lattice: GridGraph, padded: Ints, links: Ints) -> Floats:
    """For the ends of the `links`; the other nodes get 0."""
    d, depths = padded.ndim, np.zeros(len(lattice.present), np.float32)
    depths[links] = 1
    nodes = np.flatnonzero(depths)
    stencil = np.indices((2 * MARGIN + 1,) * d).reshape(d, -1).T - MARGIN
    weights = np.exp(-(stencil**2).sum(axis=1) / (2 * BLUR**2))
    slopes = weights[:, None] * stencil / (weights @ stencil[:, 0].clip(0))  # 1 at a flat border.
    table = np.zeros((4, len(stencil)), np.float32)
    table[0], table[1 : 1 + d] = weights / weights.sum(), slopes.T
    strides = np.array(padded.strides) // padded.itemsize
    places = (np.column_stack(lattice.indices(nodes)) + MARGIN) @ strides
    beside = np.append(strides, -strides)
    # A bit for each layer of the stencil, along each axis.
    layers = (1 << stencil + MARGIN + 8 * np.arange(d)).sum(axis=1) + (d == 2) * (1 << 16)
    layers = layers.astype(np.int32)
    depths[nodes] = _depths(padded.ravel(), places, stencil @ strides, table, layers, beside)
    return depths


@vector_kernel
def _depths(
    labels: Ints, places: Ints, steps: Ints, table: Floats, layers: Ints, beside: Ints
) -> Floats:
    """By how much a node's own region, blurred, outweighs the strongest that it touches."""
    depths, around = np.empty(len(places), np.float32), np.empty(len(steps), np.int32)
    for i, place in enumerate(places):
        for k in range(len(steps)):
            around[k] = labels[np.uint64(place + steps[k])]
        own, x, y, z = labels[place], np.float32(0), np.float32(0), np.float32(0)
        for k in range(len(steps)):
            is_own = np.float32(around[k] == own)
            x, y, z = x + is_own * table[1, k], y + is_own * table[2, k], z + is_own * table[3, k]
        share, is_box = _seen(around, own, table[0], layers)
        rival, last = 0.0, own
        for step in beside:
            other = labels[place + step]
            if other != own and other != last:
                theirs, is_their_box = _seen(around, other, table[0], layers)
                rival, last = max(rival, theirs), other
                is_box |= is_their_box and share + theirs > 0.999
        thinness = max(1 - np.sqrt(x * x + y * y + z * z), 0.0) ** 2
        depths[i] = FLAT if is_box else (1 - thinness) * max(share - rival, 0.0) + thinness * THIN
    return depths


@inline
def _seen(around: Ints, label: int, weights: Floats, layers: Ints) -> tuple[float, bool]:
    """The label's share of a node's surroundings, and whether it fills a box there."""
    share, count, filled = np.float32(0), np.float32(0), np.int32(0)
    for k in range(len(around)):
        is_its = np.float32(around[k] == label)
        share, count = share + is_its * weights[k], count + is_its
        filled = np.int32(filled | (layers[k] if around[k] == label else np.int32(0)))
    box = 1
    for axis in range(3):
        length = 0
        for layer in range(2 * MARGIN + 1):
            length += int(filled) >> 8 * axis + layer & 1
        box *= length
    return float(share), bool(count == box)

"""The filling of the particles' own holes, which must leave the gaps between particles open."""

from itertools import chain

import numpy as np

from fem_strips.features.partitions.ellipses import ellipse_sizes, moment_integrands
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.mpi.statistics import median_of_rows

# A node is dark if it lies less than this fraction of the contrast above the background.
# Fitted by benchmarks/tune.py.
DARK_LEVEL = 0.35
# A hole belongs to its particle if less than this fraction of it is dark.
MAX_DARK_FRACTION = 0.1
# It also does if it is round, which means that its ellipse is less than this many times its size,
MAX_ELLIPSE_RATIO = 1.1
# and it has more than this fraction of the size of the foreground round it, which a pore has not.
MIN_ROUND_HOLE_FRACTION = 0.02


def fill_holes(field: NodalField, inside: Bools, intensity: Floats) -> Bools:
    """Add to a foreground the holes that are bright, or else round and large. Collective."""
    if not field.integral(inside) or not field.integral(~inside):
        return inside
    labels = field.component_labels(1 + inside)
    regions = field.region_graph(labels, [intensity, ~inside])
    rows = regions.rows
    sizes, integrals, background_sizes = regions.sums.T
    is_background = background_sizes > 0
    background = median_of_rows(rows, regions.means[:, 0], weights=background_sizes)
    foreground = rows.total(integrals * ~is_background) / rows.total(sizes * ~is_background)
    contrast = foreground - background

    is_dark = intensity < background + DARK_LEVEL * contrast
    integrands = chain([field.at_outer_boundary(), is_dark], moment_integrands(field))
    sums = rows.with_ghosts(field.spread_sums(labels, integrands).sums)
    outer_sizes, dark_sizes = sums[:, 1:3].T
    moments = sums[:, 3:]
    is_enclosed = is_background & (outer_sizes == 0)
    is_bright = dark_sizes < MAX_DARK_FRACTION * sizes
    is_round = ellipse_sizes(sizes, moments, field.dimension) < MAX_ELLIPSE_RATIO * sizes

    largest_neighbour = rows.reduce_at(regions.pairs, sizes[regions.pairs[:, ::-1]], np.maximum, 0)
    is_large = sizes > MIN_ROUND_HOLE_FRACTION * largest_neighbour
    is_hole = is_enclosed & (is_bright | (is_round & is_large))
    filled: Bools = inside | regions.at(is_hole, labels)
    return filled

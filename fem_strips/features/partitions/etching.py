"""Etched borders, which show as dark or bright lines between the grains of a `Picture`.

The rule for grains finds the pieces of such lines as thin regions of their own. They are recognised
here, and each line is divided between the grains on its two sides.
"""

import numpy as np

from fem_strips.features.partitions.morphology import distance_transform, watershed
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.statistics import median_of_rows

# A piece of a line is thinner than this fraction of a typical grain, where thickness is volume over
# surface. A long strip reaches that if it is a quarter as wide as a square grain.
MAX_LINE_THICKNESS = 0.5
# Etched lines branch where three grains meet. A layer or an inclusion touches fewer.
MIN_GRAINS_BESIDE_LINE = 3
# By the dimension: a line is this many widths long, and a sheet covers this many squares of its
# width. A chance cluster of small Voronoi cells does not.
MIN_LINE_LENGTH = {2: 40, 3: 100}
# A picture is etched if the lines of one kind, dark or bright, outweigh those of the other by this
# fraction of the grains' outlines. Narrow grains of any intensity about cancel each other.
MIN_ETCHED_FRACTION = 1 / 3


def find_etched_lines(regions: RegionGraph, intensities: Floats, dimension: int) -> Bools:
    """Mark the regions that are pieces of etched lines. Collective.

    None is marked if the picture has no such lines.

    Args:
        regions: The grains and the pieces of lines.
        intensities: The mean intensity of each region.
        dimension: That of the picture. In three dimensions, the lines are sheets.
    """
    rows = regions.rows
    perimeters = regions.perimeters
    thicknesses = regions.sizes / perimeters.clip(MIN_DIVISOR)
    grain_thickness = median_of_rows(rows, thicknesses, weights=regions.sizes)
    is_grain = thicknesses >= MAX_LINE_THICKNESS * grain_thickness

    excess = _excess_over_neighbours(regions, intensities)
    is_dark = ~is_grain & (excess < 0)
    is_bright = ~is_grain & (excess > 0)
    dark_area = _etched_area(regions, is_dark, is_grain, dimension)
    bright_area = _etched_area(regions, is_bright, is_grain, dimension)
    if abs(dark_area - bright_area) <= MIN_ETCHED_FRACTION * rows.total(perimeters * is_grain):
        return np.zeros(len(is_grain), bool)

    # A region that is thinner than the lines lies on a blurred flank, whatever its intensity.
    is_piece = is_dark if dark_area > bright_area else is_bright
    line_thickness = median_of_rows(rows, thicknesses, weights=perimeters * is_piece)
    is_flank = ~is_grain & (thicknesses < line_thickness) & (regions.sizes > 0)
    is_line: Bools = is_piece | is_flank
    return is_line


def assign_to_nearest_grains(field: NodalField, labels: Ints, is_line: Bools) -> Ints:
    """Give each node of a line to the nearest grain. Collective.

    Args:
        field: The nodes.
        labels: The region of each node.
        is_line: Whether each node is part of a line.

    Returns:
        The new label of each node. A part of a line that leads to no grain gets one of its own.
    """

    def are_between_grains(edges: Ints) -> Bools:
        differ: Bools = labels[edges[:, 0]] != labels[edges[:, 1]]
        return differ & ~is_line[edges].any(axis=1)

    # All lines stand above all grains, so no node of a grain descends into a line.
    height = is_line + distance_transform(field, is_line)
    basins = watershed(field, height, are_between_grains)

    # A basin has nodes of one grain at most, so their mean label is that grain.
    grain_labels = np.where(is_line, 0.0, labels)
    rows, sums = field.spread_sums(basins, [~is_line, grain_labels])
    _, sizes, label_sums = sums.T
    grain_of_basin = np.rint(label_sums / sizes.clip(MIN_DIVISOR)).astype(np.int32)
    grain_of_basin[sizes == 0] = field.label_count(labels)
    return field.component_labels(rows.at(grain_of_basin, basins))


def _excess_over_neighbours(regions: RegionGraph, intensities: Floats) -> Floats:
    """Integrate over each region's outline how much brighter it is than the other side."""
    first, second = regions.pairs.T
    integrals = (intensities[first] - intensities[second]) * regions.border_sizes
    return regions.sum_round_regions(np.outer(integrals, [1, -1]))


def _etched_area(regions: RegionGraph, is_piece: Bools, is_grain: Bools, dimension: int) -> float:
    """Join the pieces into lines, and measure the grains' borders with the long, branching ones."""
    is_joint = is_piece[regions.pairs].all(axis=1)
    group = regions.rows.components(regions.pairs[is_joint])
    sums = np.column_stack([regions.sizes, is_piece, is_grain])
    marked = RegionGraph(sums, regions.pairs, regions.border_sums, regions.rows)
    joined = marked.contracted(group)
    _, piece_counts, grain_counts = joined.sums.T
    is_line = piece_counts > 0

    is_contact = is_line[joined.pairs].any(axis=1) & grain_counts[joined.pairs].any(axis=1)
    branches = joined.sum_round_regions(is_contact[:, None]) >= MIN_GRAINS_BESIDE_LINE

    lengths = joined.perimeters / 2  # Areas, in three dimensions.
    widths = joined.sizes / lengths.clip(MIN_DIVISOR)
    is_long = lengths >= MIN_LINE_LENGTH[dimension] * widths ** (dimension - 1)
    contact_areas = joined.with_borders(is_contact).perimeters
    return joined.rows.total(contact_areas * (is_line & branches & is_long))

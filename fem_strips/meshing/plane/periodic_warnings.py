"""The warning that data are not periodic, from the finished triangles at opposite sides."""

import numpy as np

from fem_strips.meshing.plane.box_sides import SAME_COORDINATE, BoxSide, opposite_sides
from fem_strips.meshing.plane.triangles import Triangles, cell_of, sides_of
from fem_strips.meshing.tag_values import FIRST_BOX_SIDE
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats, Ints


def mismatch_warnings(
    triangles: Triangles, side_tags: Ints, box: Floats, phases: PhaseMap | None
) -> list[str]:
    """Return a warning if opposite sides of the `box` show that the data are not periodic."""
    edges = sides_of(triangles.cells)
    outer = np.flatnonzero(side_tags >= FIRST_BOX_SIDE)
    tolerance = SAME_COORDINATE * float(np.ptp(box, axis=0).max())
    total_length = 0.0
    differing_length = 0.0
    end_count = 0
    lone_end_count = 0
    lone_crack_count = 0
    for axis, low, high in opposite_sides(triangles.points, edges, outer, box):
        low_cracks = _crack_mouths(triangles.points[:, axis], edges[low.edges])
        high_cracks = _crack_mouths(triangles.points[:, axis], edges[high.edges])
        lone_crack_count += len(np.setxor1d(low_cracks, high_cracks))

        lengths, labels = _labels_along(low, high, triangles.labels, tolerance)
        # A region that leaves through one side comes back with another label. So the phases are
        # compared, or else only whether there is a cell at all.
        low_phases, high_phases = np.sign(labels) if phases is None else phases.at(labels)
        total_length += float(lengths.sum())
        differing_length += lengths[low_phases != high_phases].sum()

        curve_ends = np.diff(labels) != 0
        end_count += curve_ends.sum()
        lone_end_count += (curve_ends[0] != curve_ends[1]).sum()

    if differing_length:
        cause = f"opposite sides differ along {differing_length / total_length:.1%} of their length"
    elif lone_crack_count:
        cause = (
            f"at {lone_crack_count} of their nodes a crack opens one side, but not the opposite one"
        )
    elif lone_end_count and phases is None:
        cause = (
            f"{lone_end_count} of the {end_count} curves that end on a side do not go on at the "
            "opposite one"
        )
    else:
        return []
    return [f"the data are not periodic: {cause}; the nodes match wherever both sides have cells"]


def _crack_mouths(coordinates: Floats, edges: Ints) -> Floats:
    """Return the coordinates at which the (n, 2) edges along a side have two nodes, and not one."""
    distinct, copies = np.unique(coordinates[np.unique(edges)], return_counts=True)
    return np.asarray(distinct[copies > 1])


def _labels_along(
    low: BoxSide, high: BoxSide, cell_labels: Ints, tolerance: float
) -> tuple[Floats, Ints]:
    """Cut two opposite sides at the nodes of both, and look up the cells along each interval.

    Returns:
        The lengths of the n intervals that are longer than `tolerance`, and the (2, n) labels on
        the two sides. A label is 0 where a side has no cell.
    """
    cuts = np.unique(np.concatenate([low.spans, high.spans]))
    lengths = np.diff(cuts)
    is_interval = lengths > tolerance
    midpoints = (cuts[1:] - lengths / 2)[is_interval]
    labels = []
    for side in (low, high):
        rows = side.rows_at(midpoints, margin=0)
        cells = cell_of(side.edges[rows])
        labels.append(np.where(rows >= 0, cell_labels[cells], 0))
    return lengths[is_interval], np.array(labels)

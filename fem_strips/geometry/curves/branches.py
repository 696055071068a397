"""Pruning of traced thin lines, which removes the details that are smaller than a line is wide.

The curves are cut at their junctions into branches. These are the edges of a graph, whose nodes are
the points at which branches end.
"""

import numpy as np

from fem_strips.geometry.curves.curve import Curve, branches_of, mean_of_each
from fem_strips.geometry.curves.links import FREE, walk_links
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.union_find import components

MIN_BRANCH_LINKS = 3  # A branch is small if it has fewer links, or is shorter than it is wide.
MIN_LOOP_SIZE = 3.0  # A branch that closes a loop must be so many times the limit of a small one.
BRANCH_DIRECTION_LINKS = 6  # The direction in which a branch leaves a node is taken over so many.
# Two branches continue each other if the cosine between their directions is less than this.
MAX_CONTINUATION_COSINE = -0.8


def prune_branches(curves: list[Curve]) -> list[Curve]:
    """Remove tiny loops and spurs, and merge junctions that lie close together.

    The curves that come back run as straight as they can through the junctions that remain.
    """
    branches = [branch._replace(points=branch.points.copy()) for branch in branches_of(curves)]
    for prune in (_drop_small_loops, _drop_spurs, _merge_close_junctions):
        if branches:
            branches = _join_branches(prune(branches), through_junctions=False)
    return _join_branches(branches, through_junctions=True)


def _drop_small_loops(branches: list[Curve]) -> list[Curve]:
    """Drop the short branches that return to their start, or join the nodes of a shorter one."""
    nodes, _ = _graph_of(branches)
    nodes = np.sort(nodes, axis=1)
    sizes = _relative_sizes(branches)
    by_size = sizes.argsort(kind="stable")
    _, first_of_pair = np.unique(nodes[by_size], axis=0, return_index=True)
    is_shortest = np.zeros(len(branches), bool)
    is_shortest[by_size[first_of_pair]] = True

    closes_loop = ~is_shortest | (nodes[:, 0] == nodes[:, 1])
    is_kept = ~closes_loop | (sizes >= MIN_LOOP_SIZE)
    return [branches[k] for k in np.flatnonzero(is_kept)]


def _drop_spurs(branches: list[Curve]) -> list[Curve]:
    """Drop the small branches that lead from a junction to a loose end."""
    nodes, degree = _graph_of(branches)
    lower_degree, higher_degree = np.sort(degree[nodes], axis=1).T
    is_spur = (lower_degree == 1) & (higher_degree > 2) & (_relative_sizes(branches) < 1)
    return [branches[k] for k in np.flatnonzero(~is_spur)]


def _merge_close_junctions(branches: list[Curve]) -> list[Curve]:
    """Contract the small branches between two junctions. The ends of the others move in place."""
    nodes, degree = _graph_of(branches)
    joins_junctions = (degree[nodes] > 2).all(axis=1)
    is_contracted = joins_junctions & (_relative_sizes(branches) < 1)
    cluster_of_end = components(len(degree), nodes[is_contracted])[nodes]

    clusters = cluster_of_end.ravel()
    sums = np.column_stack([np.bincount(clusters, x) for x in _end_points(branches).T])
    centres = sums / np.bincount(clusters)[:, None]
    moves = np.isin(cluster_of_end, cluster_of_end[is_contracted])
    for k, side in np.argwhere(moves):
        end = -1 if side else 0
        branches[k].points[end] = centres[cluster_of_end[k, side]]
    return [branches[k] for k in np.flatnonzero(~is_contracted)]


def _join_branches(branches: list[Curve], *, through_junctions: bool) -> list[Curve]:
    """Join branches into one curve wherever exactly two of them meet.

    With `through_junctions`, the straightest pairs are also joined where more than two meet.
    """
    if not branches:
        return []
    nodes, degree = _graph_of(branches)
    node_of_end = nodes.ravel()
    ends_by_node = node_of_end.argsort(kind="stable")
    partner = np.full(len(node_of_end), FREE)
    for ends in np.split(ends_by_node, degree.cumsum()[:-1]):
        if len(ends) == 2:
            partner[ends] = ends[::-1]
        elif len(ends) > 2 and through_junctions:
            _link_straightest(branches, ends, partner)

    runs = walk_links(partner)
    degree_of_end = degree[node_of_end]
    return [
        _concatenate(branches, entries, degree_of_end)
        for entries in np.split(runs.entries, runs.starts[1:-1])
    ]


def _link_straightest(branches: list[Curve], ends: Ints, partner: Ints) -> None:
    """Link in `partner` those `ends` at one junction that continue each other, the best first."""
    directions = np.array([_direction_from(branches, end) for end in ends])
    cosines = directions @ directions.T
    while cosines.min() < MAX_CONTINUATION_COSINE:
        i, j = np.unravel_index(cosines.argmin(), cosines.shape)
        partner[ends[i]] = ends[j]
        partner[ends[j]] = ends[i]
        cosines[[i, j], :] = 1
        cosines[:, [i, j]] = 1


def _concatenate(branches: list[Curve], entries: Ints, degree_of_end: Ints) -> Curve:
    """Make one curve of the branches that a walk enters through these ends, one after another."""
    parts = [_seen_from(branches, end) for end in entries]
    if len(parts) == 1:
        return parts[0]
    joints = np.cumsum([len(part.points) - 1 for part in parts])[:-1]
    is_junction = degree_of_end[entries[1:]] > 2
    return Curve(
        points=_end_to_end([part.points for part in parts]),
        strengths=_end_to_end([part.strengths for part in parts]),
        widths=_end_to_end([part.widths for part in parts]),
        rises=_end_to_end([part.rises for part in parts]),
        junctions=joints[is_junction],
    )


def _end_to_end(parts: list[Floats]) -> Floats:
    """Concatenate the values along branches, with only one value at each point that two share."""
    return np.concatenate([parts[0], *(part[1:] for part in parts[1:])])


def _seen_from(branches: list[Curve], end: int) -> Curve:
    """Return the branch that has this end, reversed if need be so that it starts there."""
    branch = branches[end // 2]
    return branch if end % 2 == 0 else branch.reversed()


def _direction_from(branches: list[Curve], end: int) -> Floats:
    """Return the unit vector along which a branch leaves this end, or 0 if it has none."""
    points = _seen_from(branches, end).points
    links = min(BRANCH_DIRECTION_LINKS, len(points) // 2)
    chord: Floats = points[links] - points[0]
    return chord / (float(np.linalg.norm(chord)) or 1.0)


def _end_points(branches: list[Curve]) -> Floats:
    """Return the (2n, 2) first and last points of n branches."""
    return np.concatenate([branch.points[[0, -1]] for branch in branches])


def _graph_of(branches: list[Curve]) -> tuple[Ints, Ints]:
    """Return the (n, 2) nodes at the ends of the branches, and the degree of each node."""
    as_complex = _end_points(branches) @ [1, 1j]
    _, nodes, degree = np.unique(as_complex, return_inverse=True, return_counts=True)
    return nodes.reshape(-1, 2), degree


def _relative_sizes(branches: list[Curve]) -> Floats:
    """Measure the branches on a scale on which the small ones come to less than 1."""
    link_counts = np.array([len(branch.points) - 1 for branch in branches])
    link_starts = np.concatenate([branch.points[:-1] for branch in branches])
    link_ends = np.concatenate([branch.points[1:] for branch in branches])
    link_lengths = np.linalg.norm(link_ends - link_starts, axis=1)
    lengths = np.add.reduceat(link_lengths, link_counts.cumsum() - link_counts)
    widths = mean_of_each([branch.widths for branch in branches])
    sizes: Floats = np.minimum(lengths / widths, link_counts / MIN_BRANCH_LINKS)
    return sizes

"""Thin lines as a network of branches, without details that are smaller than a line is wide."""

from itertools import pairwise

import numpy as np

from fem_strips.geometry.links import FREE, walk
from fem_strips.geometry.polylines import Curve
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.union_find import components

SMALLEST = 3  # A detail counts as small under a width, or under this many links.
LOOP = 3.0  # Of two ways between the same junctions, one goes if both are so many times that.
GOES_ON = -0.8  # The cosine between two branches that continue each other.
NO_JUNCTIONS = np.empty(0, int)


def tidied(curves: list[Curve]) -> list[Curve]:
    """Without spurs and tiny loops, and with close junctions as one. Curves run straight on."""
    branches = [
        Curve._make([*(values[first : last + 1].copy() for values in curve[:3]), NO_JUNCTIONS])
        for curve in curves
        for first, last in pairwise([0, *curve.junctions, len(curve.points) - 1])
    ]
    for clean in (_without_loops, _without_spurs, _contracted):
        branches = _joined(clean(branches), through_junctions=False) if branches else []
    return _joined(branches, through_junctions=True) if branches else []


def _without_loops(branches: list[Curve]) -> list[Curve]:
    nodes, size = np.sort(_nodes(branches)[0]), _sizes(branches)
    order = size.argsort(kind="stable")
    is_shortest = np.zeros(len(size), bool)
    is_shortest[order[np.unique(nodes[order], axis=0, return_index=True)[1]]] = True
    stays = (size >= LOOP) | (is_shortest & (nodes[:, 0] != nodes[:, 1]))
    return [branches[k] for k in np.flatnonzero(stays)]


def _without_spurs(branches: list[Curve]) -> list[Curve]:
    nodes, degree = _nodes(branches)
    fewer, more = np.sort(degree[nodes]).T
    is_spur = (fewer == 1) & (more > 2) & (_sizes(branches) < 1)
    return [branches[k] for k in np.flatnonzero(~is_spur)]


def _contracted(branches: list[Curve]) -> list[Curve]:
    nodes, degree = _nodes(branches)
    is_short = (degree[nodes] > 2).all(axis=1) & (_sizes(branches) < 1)
    cluster = components(len(degree), nodes[is_short])[nodes].ravel()
    sums = [np.bincount(cluster, axis) for axis in _ends(branches).T]
    places = (sums / np.bincount(cluster)).T[cluster].reshape(-1, 2, 2)
    has_moved = np.isin(cluster, cluster.reshape(-1, 2)[is_short]).reshape(-1, 2)
    for k, side in np.argwhere(has_moved):
        branches[k].points[-side] = places[k, side]
    return [branches[k] for k in np.flatnonzero(~is_short)]


def _joined(branches: list[Curve], through_junctions: bool) -> list[Curve]:
    """Where two branches meet they become one curve. Among more, the straightest pairs may."""
    if not branches:
        return []
    nodes, degree = _nodes(branches)
    partner, order = np.full(nodes.size, FREE), nodes.argsort(axis=None, kind="stable")
    for ends in np.split(order, degree.cumsum()[:-1]):
        if len(ends) == 2:
            partner[ends] = ends[::-1]
        elif len(ends) > 2 and through_junctions:
            heading = np.array([_heading(branches[end // 2], end % 2) for end in ends])
            cosines = heading @ heading.T
            while cosines.min() < GOES_ON:
                pair = list(np.unravel_index(cosines.argmin(), cosines.shape))
                partner[ends[pair]] = ends[pair[::-1]]
                cosines[pair] = cosines[:, pair] = 1

    entries, starts, _ = walk(partner)
    curves = []
    for run in np.split(entries, starts[1:-1]):
        parts = [[each[:: -1 if end % 2 else 1] for each in branches[end // 2][:3]] for end in run]
        points, strengths, widths = (
            np.concatenate([each[0][:1], *(part[1:] for part in each)])
            for each in zip(*parts, strict=True)
        )
        joints = np.cumsum([len(part[0]) - 1 for part in parts])[:-1]
        curves.append(Curve(points, strengths, widths, joints[degree[nodes.flat[run[1:]]] > 2]))
    return curves


def _ends(branches: list[Curve]) -> Floats:
    return np.concatenate([branch.points[[0, -1]] for branch in branches])


def _nodes(branches: list[Curve]) -> tuple[Ints, Ints]:
    """The (n, 2) numbers of the branches' ends, and how many ends each number has."""
    _, nodes, degree = np.unique(_ends(branches) @ [1, 1j], return_inverse=True, return_counts=True)
    return nodes.reshape(-1, 2), degree


def _sizes(branches: list[Curve]) -> Floats:
    """Under 1 for a small one."""
    sizes = []
    for points, _, widths, _ in branches:
        length = np.linalg.norm(np.diff(points, axis=0), axis=1).sum()
        sizes.append(min(length / widths.mean(), (len(points) - 1) / SMALLEST))
    return np.array(sizes)


def _heading(branch: Curve, side: int) -> Floats:
    points = branch.points[::-1] if side else branch.points
    run: Floats = points[min(2 * SMALLEST, len(points) // 2)] - points[0]
    return run / (float(np.linalg.norm(run)) or 1.0)

"""The paper's step, applied to the labels that the rule for phases or grains has found.

The diffusivity v is set to κ on the borders and u is solved again, so that each region is smoothed
on its own. A node on a border then moves to the region whose u it is closer to.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.picture import Picture
from fem_strips.runtime.arrays import Floats, Ints

# The smoothing length √α within the regions, in widths of the first smoothing.
SMOOTHING_LENGTH = 3.0


class Revision(NamedTuple):
    """Labels, with the data smoothed both across their borders and within them.

    Attributes:
        labels: The label of each node. The nodes of one label need not be connected.
        blurred: The (channels, nodes) data, smoothed without regard to the borders.
        u: The (channels, nodes) data, smoothed within each region.
    """

    labels: Ints
    blurred: Floats
    u: Floats

    def margins(self, edges: Ints) -> Floats:
        """Return the `margins_between` u on both sides of each edge, for the blurred data."""
        return margins_between(self.blurred[:, edges], self.u[:, edges])


def margins_between(values: Floats, own_side: Floats) -> Floats:
    """Tell how much closer a node's value is to the value of its own side than to the other's.

    Both arguments have the shape (channels, edges, 2), with an entry for each node of an edge.

    Returns:
        Half the difference of the squared distances, as (edges, 2). It is 0 where the value is
        halfway between the two sides.
    """
    jump = own_side - own_side[..., ::-1]
    margins: Floats = ((values - own_side) * jump + jump**2 / 2).sum(axis=0)
    return margins


def revise_borders(
    picture: Picture, labels: Ints, blurred: Floats, width: float, rounds: int
) -> Revision:
    """Smooth within the regions, and move their borders while that lowers the energy. Collective.

    Args:
        picture: The data.
        labels: The region or the class of each node.
        blurred: The smoothed data in which the labels were found.
        width: The width of that smoothing.
        rounds: How often the borders may move, by one cell at most. With 0, only u is solved for.
    """
    field = picture.field
    field.reset_smoother(alpha=(SMOOTHING_LENGTH * max(width, 1)) ** 2)
    best, least_energy = _solve_within(picture, labels, blurred)
    for _ in range(rounds):
        moved = _move_borders(field, best)
        if moved is None:
            break
        revision, energy = _solve_within(picture, moved, blurred)
        if energy >= least_energy:
            break
        best = revision
        least_energy = energy
    return best


def _solve_within(picture: Picture, labels: Ints, blurred: Floats) -> tuple[Revision, float]:
    """Smooth the data within each region of the `labels`, with the α that is set. Collective.

    Returns:
        The result u, beside the labels and `blurred` as they were given, and the energy of u.
    """
    field = picture.field
    field.cut_along_borders(labels)
    revision = Revision(labels, blurred, u=field.solve(picture.f))
    # At the solution, the smoothing's terms of the energy add up to ½ ∫ f (f − u).
    channels = zip(picture.f, revision.u, strict=True)
    energy = sum(field.integral(f * (f - u)) for f, u in channels) / 2
    return revision, energy


def _move_borders(field: NodalField, revision: Revision) -> Ints | None:
    """Give a node the label across its border if all of its margins are negative. Collective.

    No node moves where three labels meet, or a middle intensity would creep in between the others.

    Returns:
        The new labels, or None if no node of any rank moves.
    """
    labels = revision.labels
    edges = field.edges_between(labels)
    opposite_labels = labels[edges[:, ::-1]].ravel()
    least_opposite = np.full_like(labels, np.iinfo(labels.dtype).max)
    greatest_opposite = np.zeros_like(labels)
    np.minimum.at(least_opposite, edges.ravel(), opposite_labels)
    np.maximum.at(greatest_opposite, edges.ravel(), opposite_labels)
    del opposite_labels  # The margins need its memory.
    stays = np.zeros(len(labels), bool)
    stays[edges[revision.margins(edges) >= 0]] = True

    field.graph.reduce_copies(least_opposite, np.minimum)
    field.graph.reduce_copies(greatest_opposite, np.maximum)
    field.graph.reduce_copies(stays, np.maximum)
    moves = (least_opposite == greatest_opposite) & ~stays
    if not field.integral(moves):
        return None
    return np.where(moves, least_opposite, labels)

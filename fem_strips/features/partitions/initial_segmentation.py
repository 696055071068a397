"""The output of the rules for phases, grains, networks and particles, which `finding` completes."""

from collections.abc import Callable
from typing import NamedTuple

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats, Ints


class InitialSegmentation(NamedTuple):
    """Connected regions of nodes, whose borders have yet to be placed between the nodes.

    Attributes:
        labels: The region of each node, from 1. A node without data has 0.
        u: The (channels, nodes) smoothed data, normalised like `Picture.f`.
        margins: A collective function of (n, 2) edges between regions. For both nodes of each edge
            it gives a margin, which is the more positive the more clearly that node lies on its own
            side, and would be 0 on the border. None if the data do not tell where the borders lie.
        phases: The phase of each region. Grains and networks have none.
        has_few_classes: Whether the values fall into a few classes, and vary little within them.
    """

    labels: Ints
    u: Floats
    margins: Callable[[Ints], Floats] | None
    phases: PhaseMap | None = None
    has_few_classes: bool = False

    def renumbered(self, field: NodalField, classes: Ints) -> "InitialSegmentation":
        """Take the components of some `classes` for the regions, in the field's order. Collective.

        Each class is one of the present labels, and passes on its phase.
        """
        labels, class_of_label = field.components(classes)
        phases = self.phases
        if phases is not None:
            phases = phases._replace(of_regions=phases.at(class_of_label[1:]))
        return self._replace(labels=labels, phases=phases)


def margins_to_ridge(field: NodalField, height: Floats, edges: Ints) -> Floats:
    """Return the margins for borders that run along the ridges of `height`. Collective.

    A node's margin is the rate at which the height rises from it towards the edge's other node.
    """
    margins: Floats = field.derivatives_along(height, edges) * [1, -1]
    return margins

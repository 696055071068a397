"""The places and the sizes of the cells that a rank owns, and which of their facets are outer ones.

The faces of a crack that has been cut open, and those of a slit, belong to the outer boundary.
"""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import mesh

from fem_strips.fem.cell_polynomials import Polynomials, geometry_of
from fem_strips.meshing.transfer.ghosts import local_size, reduced
from fem_strips.runtime.arrays import Bools, Floats, Ints

# A point moves by this fraction of its distance to a cell's inside, to tell which cell it is in.
NUDGE = 1e-6
# No regular mesh has an edge or a facet along this direction or across it, so it breaks ties. It
# does not depend on any numbering, and so neither on the ranks.
IRREGULAR_DIRECTION = np.array([1, np.sqrt(2) / np.pi, np.sqrt(3) / np.e])


class OwnCells(NamedTuple):
    """The cells that a rank owns.

    Attributes:
        geometry: The map from the reference cell to each cell.
        centres: The (cells, d) means of their corners.
        diameters: The diagonals of their bounding boxes.
        vertices: The (cells, corners) local numbers of their vertices.
        is_outer: (cells, facets): which facets, in Basix's order, lie on the outer boundary.
    """

    geometry: Polynomials
    centres: Floats
    diameters: Floats
    vertices: Ints
    is_outer: Bools

    @classmethod
    def of(cls, domain: mesh.Mesh) -> "OwnCells":
        """Measure this rank's cells of a mesh. Collective."""
        geometry = geometry_of(domain)
        cell_count = len(geometry.dofs)
        topology = domain.topology
        dimension = topology.dim
        entities = basix.topology(domain.basix_cell())

        def entities_of_cells(of_dimension: int) -> Ints:
            topology.create_connectivity(dimension, of_dimension)
            numbers: Ints = topology.connectivity(dimension, of_dimension).array
            return numbers.reshape(-1, len(entities[of_dimension]))[:cell_count]

        topology.create_entities(dimension - 1)
        facets = entities_of_cells(dimension - 1)
        facet_map = topology.index_map(dimension - 1)
        own_cell_counts = np.bincount(facets.ravel(), minlength=local_size(facet_map))
        cell_counts = reduced(domain.comm, facet_map, own_cell_counts, np.add)

        corners = geometry.values[geometry.dofs[:, : len(entities[0])].T]
        return cls(
            geometry,
            centres=corners.mean(axis=0),
            diameters=np.linalg.norm(np.ptp(corners, axis=0), axis=1),
            vertices=entities_of_cells(0),
            is_outer=cell_counts[facets] == 1,
        )

    @property
    def dimension(self) -> int:
        return int(self.centres.shape[1])

    @property
    def facet_corners(self) -> Ints:
        """The (facets, corners of a facet) numbers of the corners within a cell."""
        return np.array(basix.topology(self.geometry.element.cell_type)[self.dimension - 1])

    def corners(self, cells: Ints | slice = slice(None)) -> Floats:
        """Return the positions of the corners of these `cells`, shaped (cells, corners, d)."""
        nodes = self.geometry.dofs[cells, : self.vertices.shape[1]]
        return self.geometry.values.take(nodes, axis=0)

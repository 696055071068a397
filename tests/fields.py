"""Meshes and fields with known fronts, and measures of curves."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

QUAD, TRIANGLE = mesh.CellType.quadrilateral, mesh.CellType.triangle


def unit_square(n, cell_type=TRIANGLE, comm=MPI.COMM_WORLD):
    return mesh.create_unit_square(comm, n, n, cell_type)


def field(domain, values, element=("Lagrange", 1)):
    f = fem.Function(fem.functionspace(domain, element))
    f.interpolate(values)
    return f


def circle(radius, width, centre=(0.5, 0.5)):
    return lambda x: np.tanh((radius - np.hypot(x[0] - centre[0], x[1] - centre[1])) / width)


def refined(domain, cells):
    """`cells` are indices, or a function that marks their vertices."""
    cells = mesh.locate_entities(domain, 2, cells) if callable(cells) else cells
    domain.topology.create_entities(1)
    domain.topology.create_connectivity(2, 1)
    return mesh.refine(domain, mesh.compute_incident_entities(domain.topology, cells, 2, 1))[0]


def length(line):
    return np.linalg.norm(np.diff(line, axis=0), axis=1).sum()


def area(ring):
    x, y = ring.T
    return abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2

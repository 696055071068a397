"""Refine a mesh along a front that is at first far thinner than its cells.

On each mesh, `detect_function` tags the cells on the front, and those are refined.

    python demos/adaptive_refinement.py
"""

from mpi4py import MPI

import numpy as np
import shapely
from dolfinx import fem, mesh

import fem_strips

RADIUS = 0.3  # The front is a circle.
WIDTH = 0.004
FIRST_CELLS = 16  # Along each side.
LEVELS = 8
comm = MPI.COMM_WORLD


def phase_field(x):
    distance = RADIUS - np.hypot(x[0] - 0.5, x[1] - 0.5)
    return np.tanh(distance / WIDTH)


def refined(domain, cells):
    """Split all edges of these cells."""
    domain.topology.create_entities(1)
    domain.topology.create_connectivity(2, 1)
    edges = mesh.compute_incident_entities(domain.topology, cells, 2, 1)
    finer, _, _ = mesh.refine(domain, edges)
    return finer


square = mesh.create_unit_square(comm, FIRST_CELLS, FIRST_CELLS)
for level in range(LEVELS):
    f = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    f.interpolate(phase_field)
    found = fem_strips.detect_function(f)

    [front] = found.polylines
    error = shapely.LineString(front).length / (2 * np.pi * RADIUS) - 1
    cell_count = square.topology.index_map(2).size_global
    if comm.rank == 0:
        print(f"{cell_count:6} cells: the front's length is off by {error:+.3%}")
    if level == 3:
        found.plot("out/adaptive_refinement.png")

    square = refined(square, found.cell_tags.find(1))

uniform_cell_count = 2 * FIRST_CELLS**2 * 4 ** (LEVELS - 1)
assert abs(error) < 0.01
assert cell_count < uniform_cell_count / 50

"""Refine a mesh along a front that is at first far thinner than its cells."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_strips

RADIUS, WIDTH = 0.3, 0.004
comm = MPI.COMM_WORLD

square = mesh.create_unit_square(comm, 16, 16)
for level in range(8):
    f = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    f.interpolate(lambda x: np.tanh((RADIUS - np.hypot(x[0] - 0.5, x[1] - 0.5)) / WIDTH))
    found = fem_strips.detect_function(f)

    (front,) = found.polylines
    error = np.linalg.norm(np.diff(front, axis=0), axis=1).sum() / (2 * np.pi * RADIUS) - 1
    cells = square.topology.index_map(2).size_global
    if comm.rank == 0:
        print(f"{cells:6} cells: the front's length is off by {error:+.3%}")
    if level == 3:
        found.plot("out/adaptive_refinement.png")

    square.topology.create_entities(1)
    square.topology.create_connectivity(2, 1)
    sides = mesh.compute_incident_entities(square.topology, found.cell_tags.find(1), 2, 1)
    square = mesh.refine(square, sides)[0]

assert abs(error) < 0.01 and cells < 2 * (16 * 2**7) ** 2 / 50  # A uniform mesh has so many.

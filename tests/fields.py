"""Meshes and fields with known fronts, and measures of curves."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from fem_strips.fem.compat import geometry_dofmap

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


def measure(data, kind, tag=None):
    """∫ 1 over `dx`, `dS` or `ds`, where they have this tag."""
    tags = data.cell_tags if kind == "dx" else data.facet_tags
    d = ufl.Measure(kind, data.mesh, subdomain_data=tags)
    one = fem.Constant(data.mesh, 1.0)
    return data.mesh.comm.allreduce(
        fem.assemble_scalar(fem.form(one * (d if tag is None else d(tag))))
    )


def areas(data):
    """Of each cell tag from 0, without a form for each."""
    space = fem.functionspace(data.mesh, ("DG", 0))
    owned = data.mesh.topology.index_map(2).size_local
    each = fem.assemble_vector(fem.form(ufl.TestFunction(space) * ufl.dx)).array
    labels = data.cell_tags.values[:owned]
    count = data.mesh.comm.allreduce(labels.max(initial=0), MPI.MAX) + 1
    return data.mesh.comm.allreduce(np.bincount(labels, each[space.dofmap.list[:owned, 0]], count))


def least_angle(domain):
    z = domain.geometry.x[geometry_dofmap(domain), :2] @ [1, 1j]
    angles = np.abs(np.angle((np.roll(z, 1, axis=1) - z) / (np.roll(z, -1, axis=1) - z), deg=True))
    return domain.comm.allreduce(angles.min(initial=60), MPI.MIN)

"""Meshes and fields with known fronts, and measures of curves."""

from mpi4py import MPI

import numpy as np
import ufl
from _linear import solve_with_fixed_values
from dolfinx import fem, mesh

from fem_strips.fem.compat import geometry_dofmap
from fem_strips.meshing.tagged_mesh import distributed_mesh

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


def from_arrays(points, cells, comm=MPI.COMM_WORLD):
    first = slice(None if comm.rank == 0 else 0)
    return distributed_mesh(comm, np.array(points, float)[first], np.array(cells)[first])


def notched(n, width, bend=0.0, stagger=0.0, wedge=False):
    """The unit square with a notch from the left wall to the middle, and a node on each face.

    It can `bend` like a sine, have the nodes of its faces `stagger`ed, or taper as a `wedge`.
    """
    j, i = np.indices((n + 1, n + 1)).reshape(2, -1)
    first = np.flatnonzero((i < n) & (j < n))
    cells = first[:, None] + [0, 1, n + 2, 0, n + 2, n + 1]
    cells, points = cells.reshape(-1, 3), np.column_stack([i, j]) / n
    face = np.flatnonzero((j == n // 2) & (i < n // 2))
    upper = np.arange(len(points))
    upper[face] = len(points) + np.arange(len(face))
    is_above = points[cells, 1].mean(axis=1) > 0.5
    cells[is_above] = upper[cells[is_above]]
    half = np.outer((1 - 2 * points[face, 0]) ** wedge, [0, width / 2])
    points = np.concatenate([points, points[face] + half + np.outer(i[face] > 0, [stagger / n, 0])])
    points[face] -= half
    points[:, 1] += bend * np.sin(2 * np.pi * points[:, 0]) * np.sin(np.pi * points[:, 1])
    return from_arrays(points, cells)


def conductance(domain, axis=1):
    """Between the two walls across this axis, of the unit square."""
    linear = field(domain, lambda x: x[axis])
    u = fem.Function(V := linear.function_space)
    walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[axis] - 0.5), 0.5))
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    solve_with_fixed_values(a, u, linear, walls)
    return total(ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx)


def total(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))

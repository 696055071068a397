"""Places for the nodes of a distributed graph, and a mesh on them."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la, mesh
from petsc4py import PETSc

from fem_strips.fem.compat import index_map, mesh_from_partition
from fem_strips.runtime.arrays import Floats, Ints

ANCHOR = 1e-12  # It holds each piece of the graph in place, and hardly bends it.


class Nodes:
    """A rank's nodes, with their `number` among all. Everything is collective."""

    def __init__(self, comm: MPI.Comm, number: Ints, starts: Ints) -> None:
        self._comm, self._number = comm, number
        self._owned = int(starts[comm.rank + 1] - starts[comm.rank])
        self._order = np.argsort(number < starts[comm.rank], kind="stable")  # Ghosts come last.
        self._local = self._order.argsort().astype(np.int32)
        ghosts = number[self._order[self._owned :]]
        self._map = index_map(comm, self._owned, ghosts, starts.searchsorted(ghosts, "right") - 1)

    def mesh(self, x: Floats, cells: Ints) -> mesh.Mesh:
        """Its cells stay in this order, and have no ghosts."""
        ids = sum(self._comm.allgather(len(cells))[: self._comm.rank]) + np.arange(len(cells))
        nodes = x[self._order], self._number[self._order].astype(np.int64)
        return mesh_from_partition(
            self._comm, self._map, np.ascontiguousarray(self._local[cells]), *nodes, ids
        )

    def fitted(self, links: Ints, ways: Floats) -> Floats:
        """The places for which each link comes nearest to its way, by least squares."""
        matrix, solver = PETSc.Mat().create(self._comm), PETSc.KSP().create(self._comm)
        matrix.setSizes([(self._owned, None)] * 2)
        matrix.setType("aij")
        matrix.setUp()
        ends = self._number[links].astype(PETSc.IntType)
        if len(ends):
            entries = np.tile([1 + ANCHOR, -1, -1, 1 + ANCHOR], (len(ends), 1))
            matrix.setValuesRCV(ends, ends, entries, PETSc.InsertMode.ADD_VALUES)
        matrix.assemble()
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.getPC().setType("gamg")
        solver.setTolerances(rtol=1e-10, max_it=200)
        places, values, (solution, load) = [], la.vector(self._map), matrix.createVecs()
        for way in ways.T:
            pulls = np.outer(way, [-1, 1]).ravel()
            values.array[:] = np.bincount(self._local[links].ravel(), pulls, len(self._local))
            values.scatter_reverse(la.InsertMode.add)
            load.array[:] = values.array[: self._owned]
            solver.solve(load, solution)
            solution.shift(-solution.min()[1])
            values.array[: self._owned] = solution.array
            values.scatter_forward()
            places.append(values.array[self._local])
        for made in solver, matrix, solution, load:
            made.destroy()
        return np.column_stack(places)


def space_like(model: fem.FunctionSpace, domain: mesh.Mesh) -> fem.FunctionSpace:
    """On another mesh, and of no more than degree 1. Collective."""
    element = model.ufl_element()
    family, shape = "DG" if element.discontinuous else "Lagrange", element.reference_value_shape
    return fem.functionspace(domain, (family, min(element.degree, 1), shape or None))


def function_from_cells(space: fem.FunctionSpace, values: Floats, name: str) -> fem.Function:
    """From the (owned cells, dofs, components) `values`. NaN gives way to a number. Collective."""
    f = fem.Function(space, name=name)
    blocks, dofs = f.x.array.reshape(-1, values.shape[2]), space.dofmap.list[: len(values)]
    is_known = np.isfinite(values).all(axis=(1, 2))
    sums = la.vector(space.dofmap.index_map, 1 + values.shape[2])
    rows = sums.array.reshape(-1, 1 + values.shape[2])
    rows[dofs[is_known], 0], rows[dofs[is_known], 1:] = 1, values[is_known]
    sums.scatter_reverse(la.InsertMode.add)  # A node's owner may have no cell of its own there.
    sums.scatter_forward()
    blocks[:] = rows[:, 1:] / np.where(rows[:, :1], rows[:, :1], np.nan)
    return f

"""Positions for the nodes of a distributed graph, and a mesh on those nodes.

The positions are fitted by least squares to a wanted vector for each edge. The normal equations
hold the graph's Laplacian, and are solved by conjugate gradients with algebraic multigrid. The
pipeline uses this to make a copy of a user's mesh in which stretched cells are even.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import la, mesh
from petsc4py import PETSc

from fem_strips.fem.compat import index_map, mesh_from_partition
from fem_strips.runtime.arrays import Floats, Ints

# The Laplacian alone is singular. Each edge adds this to the diagonal, which holds every connected
# component in place and hardly bends it.
_DIAGONAL_SHIFT = 1e-12

# Conjugate gradients stop at this relative residual, or else after so many iterations.
_RELATIVE_TOLERANCE = 1e-10
_MAX_ITERATIONS = 200


class GraphNodes:
    """A rank's nodes of a distributed graph. Construction and all methods are collective.

    The methods take and return nodes in the order of `numbers`. DOLFINx wants the ghosts last,
    and "local" here means that order.

    Args:
        comm: The communicator.
        numbers: The global number of each node, as `global_numbering` gives it. The owned ones
            ascend, and every ghost belongs to an earlier rank.
        offsets: Where each rank's own numbers begin, and then the total.
    """

    def __init__(self, comm: MPI.Comm, numbers: Ints, offsets: Ints) -> None:
        self._comm = comm
        self._numbers = numbers
        self._owned_count = int(offsets[comm.rank + 1] - offsets[comm.rank])
        is_ghost = numbers < offsets[comm.rank]
        self._node_of_local = np.argsort(is_ghost, kind="stable")
        self._local_of_node = self._node_of_local.argsort().astype(np.int32)
        ghosts = numbers[self._node_of_local[self._owned_count :]]
        owners = offsets.searchsorted(ghosts, side="right") - 1
        self._index_map = index_map(comm, self._owned_count, ghosts, owners)

    def mesh(self, x: Floats, cells: Ints) -> mesh.Mesh:
        """Make a mesh with the nodes at `x`. Its `cells` keep their order, and have no ghosts."""
        cell_counts = self._comm.allgather(len(cells))
        first_cell_id = sum(cell_counts[: self._comm.rank])
        return mesh_from_partition(
            self._comm,
            self._index_map,
            cells=np.ascontiguousarray(self._local_of_node[cells]),
            x=x[self._node_of_local],
            node_ids=self._numbers[self._node_of_local].astype(np.int64),
            cell_ids=first_cell_id + np.arange(len(cells)),
        )

    def fitted(self, edges: Ints, vectors: Floats) -> Floats:
        """Place the nodes so that the edges come nearest to their vectors, by least squares.

        Args:
            edges: (n, 2): the first and the second node of each edge. An edge may come repeatedly.
            vectors: (n, dimension): the wanted step from its first node to its second.

        Returns:
            The (nodes, dimension) positions. The least coordinate over all ranks is 0 on each axis.
        """
        laplacian = self._laplacian(edges)
        solver = PETSc.KSP().create(self._comm)
        solver.setOperators(laplacian)
        solver.setType("cg")
        solver.getPC().setType("gamg")
        solver.setTolerances(rtol=_RELATIVE_TOLERANCE, max_it=_MAX_ITERATIONS)

        ghosted = la.vector(self._index_map)
        solution, load = laplacian.createVecs()
        coordinates = []
        for steps in vectors.T:
            ghosted.array[:] = self._local_load(edges, steps)
            ghosted.scatter_reverse(la.InsertMode.add)
            load.array[:] = ghosted.array[: self._owned_count]

            solver.solve(load, solution)
            _, least = solution.min()
            solution.shift(-least)

            ghosted.array[: self._owned_count] = solution.array
            ghosted.scatter_forward()
            coordinates.append(ghosted.array[self._local_of_node])

        for petsc_object in solver, laplacian, solution, load:
            petsc_object.destroy()
        return np.column_stack(coordinates)

    def _laplacian(self, edges: Ints) -> PETSc.Mat:
        """Assemble the graph's Laplacian, with its shifted diagonal."""
        matrix = PETSc.Mat().create(self._comm)
        local_and_global_size = (self._owned_count, None)
        matrix.setSizes([local_and_global_size, local_and_global_size])
        matrix.setType("aij")
        matrix.setUp()
        if len(edges):
            ends = self._numbers[edges].astype(PETSc.IntType)
            edge_matrix = [1 + _DIAGONAL_SHIFT, -1, -1, 1 + _DIAGONAL_SHIFT]
            entries = np.tile(edge_matrix, (len(ends), 1))
            matrix.setValuesRCV(ends, ends, entries, PETSc.InsertMode.ADD_VALUES)
        matrix.assemble()
        return matrix

    def _local_load(self, edges: Ints, steps: Floats) -> Floats:
        """Return this rank's part of the right-hand side for one axis, at the local nodes.

        Each edge subtracts its step at its first node, and adds it at its second.
        """
        ends = self._local_of_node[edges].ravel()
        signed_steps = np.outer(steps, [-1, 1]).ravel()
        load: Floats = np.bincount(ends, signed_steps, minlength=len(self._numbers))
        return load

"""Solves the smoothing problem of `forms`, again and again as v changes."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la, mesh

from fem_strips.fem.compat import geometry_dofmap
from fem_strips.fem.forms import Weights, data_forms
from fem_strips.fem.midpoints import Midpoints
from fem_strips.fem.operators.assembled import AssembledOperator
from fem_strips.fem.operators.interface import Operator
from fem_strips.fem.operators.matrix_free import MatrixFreeOperator
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.solver import PetscOptions, Solver, multiply, needs_matrix, vector
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.costs import phase
from fem_strips.runtime.memory import give_back
from fem_strips.runtime.mpi.failures import root_first

# Fewer cells leave little to give back, and UCX would keep a note of each time that we did.
MANY_CELLS = 1_000_000
PROJECTION_STEPS = 2


@dataclass
class Channel:
    """One scalar f and its u, both less f's mean, so that tolerances ignore an offset."""

    u: Floats  # On owned and ghost nodes.
    load: Floats  # ∫ f w, on owned nodes.
    square: float  # ∫ f²
    mean: float


class Smoother:
    """Q1 (or P1) for u and DG0 for v on `domain`, with one operator for all channels.

    The data lie in the scalar `data_space`, by default that of u. Arrays over cells cover the owned
    ones. All methods are collective. A run calls `load`, `reset` and then the others, and at last
    the owner calls `destroy`.
    """

    def __init__(
        self, domain: mesh.Mesh | PixelGrid, data_space: fem.FunctionSpace | None = None
    ) -> None:
        self._grid = domain if isinstance(domain, PixelGrid) else None
        if self._grid:
            self.space, self.cell_space = domain.space, domain.cell_space
        else:
            with phase("mesh"):
                self.space = _linear_space(domain, data_space)
                self.cell_space = fem.functionspace(domain, ("DG", 0))
        self.data_space = self.space if data_space is None else data_space
        self.comm: MPI.Comm = domain.comm
        self.midpoints = Midpoints(self.space, are_cells_alike=self._grid is not None)
        nodes = self.space.dofmap.index_map
        self._owned, self._nodes = nodes.size_local, nodes.size_local + nodes.num_ghosts
        self._ghosted = la.vector(nodes) if self.comm.size > 1 else None
        self.known = np.ones(len(self.midpoints.corners), bool)  # The cells with data.
        self.touches_data = np.ones(self._nodes, bool)  # Their nodes.
        self._operator: Operator | None = None
        self._solver: Solver | None = None
        self._settings: object = None
        self._scale: Any = None

    def load(
        self, values: Floats, petsc_options: PetscOptions, scale: Floats | None = None
    ) -> list[Channel]:
        """Channels from the (channels, dofs) `values` of f. NaN and infinity mean missing data.

        Each u starts as a local mean of f. On each cell, smoothing will reach `scale` times as far.
        """
        present = np.isfinite(values).all(axis=0)
        self.prepare(present, petsc_options, scale)
        is_whole, owned = present.all(), self.data_space.dofmap.index_map.size_local
        count = max(self.comm.allreduce(np.count_nonzero(present[:owned])), 1)
        channels = []
        for row in values:
            f = row if is_whole else np.where(present, row, 0)
            mean = self.comm.allreduce(f[:owned].sum()) / count
            f = f - mean if is_whole else np.where(present, row - mean, 0)
            load, square = self._integrals(f)
            channels.append(
                Channel(self._local_mean(load), load, self.comm.allreduce(square), mean)
            )
        return channels

    def prepare(
        self, present: Bools, petsc_options: PetscOptions, scale: Floats | None = None
    ) -> None:
        """Have an operator that suits these options, with holes where data are not `present`."""
        known = np.ones_like(self.known)
        if not present.all():
            known = present[self.data_space.dofmap.list[: len(known)]].all(axis=1)
        self._given, grid = dict(petsc_options), None if needs_matrix(petsc_options) else self._grid
        new, old = (1.0 if each is None else each for each in (scale, self._scale))
        if not isinstance(self._operator, MatrixFreeOperator if grid else AssembledOperator):
            self.destroy()
            spaces = self.space, self.cell_space
            self._operator = MatrixFreeOperator(grid) if grid else AssembledOperator(*spaces)
        elif self.comm.allreduce(
            np.array_equal(known, self.known) and np.array_equal(new, old), MPI.LAND
        ):
            return
        self.known, self._scale, self._settings = known, scale, None
        self.operator.set_holes(known, scale)
        self._lumped_mass = self.operator.mass(np.ones(self._owned))
        self.touches_data = self._nodes_of(known)

    def nodes(self) -> tuple[Floats, Ints]:
        """The places of u's degrees of freedom, and their numbers on all ranks."""
        domain, dofs = self.space.mesh, self.space.dofmap.list
        x = np.empty((self._nodes, domain.topology.dim))
        x[dofs] = domain.geometry.x[geometry_dofmap(domain)[:, : dofs.shape[1]], : x.shape[1]]
        return x, self.space.dofmap.index_map.local_to_global(np.arange(len(x), dtype=np.int32))

    @property
    def operator(self) -> Operator:
        assert self._operator is not None
        return self._operator

    def _nodes_of(self, cells: Bools) -> Bools:
        if self.comm.allreduce(cells.all(), MPI.LAND):
            return np.ones(self._nodes, bool)
        touched = la.vector(self.space.dofmap.index_map)
        touched.array[self.midpoints.corners[cells]] = 1
        touched.scatter_reverse(la.InsertMode.add)
        touched.scatter_forward()
        touches: Bools = touched.array > 0
        return touches

    def _integrals(self, f: Floats) -> tuple[Floats, float]:
        """∫ f w on the owned nodes, and this rank's part of ∫ f²."""
        if self.data_space is self.space:
            load = self.operator.mass(f[: self._owned])
            return load, float(f[: self._owned] @ load)
        coordinates = self.space.mesh.ufl_domain().ufl_coordinate_element()
        forms = root_first(
            self.comm, lambda: data_forms(coordinates, self.data_space.ufl_element())
        )
        with phase("assembly"):
            weights, data = Weights(self.cell_space), fem.Function(self.data_space)
            data.x.array[:] = f
            weights.set_holes(self.known, self._scale)
            assembled = fem.assemble_vector(weights.bind(forms.load, [self.space], f=data))
            assembled.scatter_reverse(la.InsertMode.add)
            square = fem.assemble_scalar(weights.bind(forms.square, [], f=data))
        return assembled.array[: self._owned].copy(), float(square)

    def unsolved(self, channel: Channel) -> Channel:
        """A copy of the channel as it was loaded."""
        return replace(channel, u=self._local_mean(channel.load))

    def projected(self, channel: Channel) -> Floats:
        """f in the space of u, nearly by least squares, so that it is not blurred."""
        f = self._local_mean(channel.load)
        for _ in range(PROJECTION_STEPS):
            f += self._local_mean(channel.load - self.operator.mass(f[: self._owned]))
        return f

    def local_mean(self, u: Floats) -> Floats:
        """At each node, the mean of u weighted by that node's basis function."""
        return self._local_mean(self.operator.mass(u[: self._owned]))

    def _local_mean(self, load: Floats) -> Floats:
        u = np.empty(self._nodes)
        np.divide(load, self._lumped_mass, out=u[: self._owned])
        self._update_ghosts(u)
        return u

    def reset(self, alpha: float, smallest: float, largest: float) -> None:
        """Go to v = 1, on cells of these extreme sizes. The solver is kept if it still fits."""
        settings = alpha, smallest, largest, self._given
        if settings != self._settings:
            self._destroy_solver()
        self.operator.reset(alpha)
        if self._solver is None:
            if isinstance(self.operator, AssembledOperator) and len(self.known) > MANY_CELLS:
                give_back()  # The set-up is the peak of such a run.
            self._solver = self.operator.solver(
                alpha / smallest**2, largest / smallest, self._given
            )
            self._settings = settings

    def solve(self, channels: list[Channel]) -> int:
        """Solve for each channel's u, starting from its last. Returns the CG iterations."""
        return sum(self._solve(channel.load, channel.u) for channel in channels)

    def smooth_again(self, u: Floats) -> tuple[Floats, int]:
        """The solution for the data u in place of f, and the CG iterations that it took."""
        load = self.operator.mass(u[: self._owned])
        again = self._local_mean(load)
        return again, self._solve(load, again)

    @phase("gradients")
    def gradient_at_nodes(self, u: Floats) -> Floats:
        """(d, nodes): the mean over the known cells at each node, in single precision."""
        width = 1 + self.space.mesh.topology.dim
        sums = la.vector(self.space.dofmap.index_map, width, np.float32)
        rows = sums.array.reshape(-1, width)
        self.midpoints.add_gradients(u, self.known, rows)
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        rows[:, 1:] /= np.maximum(rows[:, :1], 1)
        return np.asarray(rows.T[1:])

    @phase("energy")
    def energy(self, channels: list[Channel]) -> float:
        """J(u, v) = ½ ∫ f² − ∫ f u + ½ a(u, u), summed over the channels."""
        total = 0.0
        for channel in channels:
            u = channel.u[: self._owned]
            local = float(u @ multiply(self.operator.matrix, u) / 2 - u @ channel.load)
            total += channel.square / 2 + self.comm.allreduce(local)
        return max(total, 0.0)

    @property
    def solver_description(self) -> dict[str, str]:
        assert self._solver is not None
        return self._solver.description

    def destroy(self) -> None:
        self._destroy_solver()
        if self._operator is not None:
            self._operator.destroy()
        self._operator = None

    def _destroy_solver(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = self._settings = None

    def _solve(self, load: Floats, u: Floats) -> int:
        assert self._solver is not None
        with vector(self.comm, load) as b, vector(self.comm, u[: self._owned]) as x:
            iterations = self._solver.solve(b, x)
        self._update_ghosts(u)
        return iterations

    def _update_ghosts(self, u: Floats) -> None:
        if self._ghosted is not None:
            self._ghosted.array[: self._owned] = u[: self._owned]
            self._ghosted.scatter_forward()
            u[self._owned :] = self._ghosted.array[self._owned :]


def _linear_space(domain: mesh.Mesh, data_space: fem.FunctionSpace | None) -> fem.FunctionSpace:
    """Q1 or P1. That is the `data_space` itself if it can be."""
    if data_space is not None:
        element = data_space.ufl_element()
        if element.degree == 1 and not element.discontinuous:
            return data_space
    return fem.functionspace(domain, ("Lagrange", 1))

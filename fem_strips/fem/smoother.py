"""Assembles and solves the smoothing problem of `forms`, again and again as v changes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

from fem_strips.fem.forms import forms_for, midpoint_gradient
from fem_strips.fem.solver import PetscOptions, Solver
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.memory import give_back

HOLE = 1e-12
CHUNK = 1 << 18  # Cells evaluated at once, to bound the temporary arrays.
# Fewer cells leave little to give back, and UCX would keep a note of each time that we did.
MANY_CELLS = 100_000


@dataclass
class Channel:
    """One scalar f and its u, both less f's mean, so that tolerances ignore an offset."""

    u: Floats  # On owned and ghost nodes.
    load: Floats  # ∫ f w, on owned nodes.
    square: float  # ∫ f²
    mean: float


class Smoother:
    """Q1 (or P1) for u and DG0 for v on `domain`, with one matrix for all channels.

    The data lie in the scalar `data_space`, by default that of u. All methods are collective, and
    the owner calls `destroy`. Arrays over cells cover the owned ones.
    """

    def __init__(self, domain: mesh.Mesh, data_space: fem.FunctionSpace | None = None) -> None:
        self.mesh = domain
        self.comm: MPI.Comm = domain.comm
        with phase("mesh"):
            self.space = fem.functionspace(domain, ("Lagrange", 1))
            self.cell_space = fem.functionspace(domain, ("DG", 0))
        self.data_space = self.space if data_space is None else data_space
        self._u = fem.Function(self.space)
        self._nodes = self.space.dofmap.index_map.size_local
        self._cell_dofs = self.cell_space.dofmap.list[: domain.topology.index_map(2).size_local, 0]
        self.known = np.ones(len(self._cell_dofs), bool)  # The cells with data.
        self.touches_data = np.ones(len(self._u.x.array), bool)  # Their nodes, owned and ghost.
        self._solver: Solver | None = None
        self._matrix: PETSc.Mat | None = None
        self._settings: object = None

        self._v, self._chi = fem.Function(self.cell_space), fem.Function(self.cell_space)
        self._alpha = fem.Constant(domain, 1.0)
        self._f = self._u if data_space is None else fem.Function(data_space)
        self._forms = forms = forms_for(self.data_space)
        self._a = self._bound(forms.a, [self.space] * 2)
        self._load_of_u = self._bound(forms.load_of_u, [self.space])
        self._load_of_f = self._bound(forms.load_of_f, [self.space])
        self._square = self._bound(forms.square, [])
        self._gradient = midpoint_gradient(self._u)

    def _bound(self, form: Any, spaces: list[Any], marked: Bools | None = None) -> fem.Form:
        """A compiled form on this mesh, with this smoother's functions."""
        subdomains = {}
        if marked is not None:
            subdomains = {fem.IntegralType.cell: [(1, np.flatnonzero(marked).astype(np.int32))]}
        own = {"alpha": self._alpha, "v": self._v, "chi": self._chi, "u": self._u, "f": self._f}
        values = {symbol: own[name] for name, symbol in self._forms.symbols.items()}
        coefficients = {symbol: values[symbol] for symbol in form.ufl_form.coefficients()}
        constants = {symbol: values[symbol] for symbol in form.ufl_form.constants()}
        return fem.create_form(form, spaces, self.mesh, subdomains, coefficients, constants)

    def load(self, values: Floats) -> list[Channel]:
        """Channels from the (channels, dofs) `values` of f. NaN and infinity mean missing data.

        Each u starts as a local mean of f.
        """
        present = np.isfinite(values).all(axis=0)
        known = present[self.data_space.dofmap.list[: len(self.known)]].all(axis=1)
        if self.comm.allreduce(not np.array_equal(known, self.known), MPI.LOR):
            self.known, self._settings = known, None
            self.touches_data = self._nodes_of(known)
        self._chi.x.array[self._cell_dofs] = np.where(known, 1.0, HOLE)
        self._u.x.array[:] = 1
        self._mass = self._assemble(self._load_of_u)
        owned = self.data_space.dofmap.index_map.size_local
        count = max(self.comm.allreduce(int(present[:owned].sum())), 1)
        channels = []
        for row in values:
            mean = self.comm.allreduce(row[:owned].sum(where=present[:owned])) / count
            self._f.x.array[:] = np.where(present, row - mean, 0)
            square = self.comm.allreduce(fem.assemble_scalar(self._square))
            load = self._assemble(self._load_of_f)
            channels.append(Channel(self._with_ghosts(load / self._mass), load, square, mean))
        return channels

    def local_mean(self, u: Floats) -> Floats:
        """At each node, the mean of u weighted by that node's basis function."""
        self._u.x.array[:] = u
        return self._with_ghosts(self._assemble(self._load_of_u) / self._mass)

    def _nodes_of(self, cells: Bools) -> Bools:
        touched = la.vector(self.space.dofmap.index_map)
        touched.array[self.space.dofmap.list[: len(cells)][cells]] = 1
        touched.scatter_reverse(la.InsertMode.add)
        touched.scatter_forward()
        touches: Bools = touched.array > 0
        return touches

    def reset(self, alpha: float, defaults: PetscOptions, given: PetscOptions) -> None:
        """Go to v = 1, after `load`. The multigrid hierarchy is kept if it still fits.

        The matrix is assembled afresh, since undoing the last strips would leave rounding errors.
        """
        settings = (alpha, dict(defaults), dict(given))
        if settings != self._settings:
            self._destroy_solver()
        self._alpha.value, self._v.x.array[:] = alpha, 1
        with phase("assembly"):
            if self._matrix is None:
                self._matrix = petsc.create_matrix(self._a)
                # PETSc would take the empty rows of the off-diagonal block for i-nodes.
                self._matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
                self._matrix.setOption(PETSc.Mat.Option.SPD, True)
                self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            else:
                self._matrix.zeroEntries()
            petsc.assemble_matrix(self._matrix, self._a)
            self._matrix.assemble()
        if self._solver is None:
            if len(self.known) > MANY_CELLS:
                give_back()  # The set-up is the peak of a run.
            self._solver, self._settings = Solver(self._matrix, defaults, given), settings

    @phase("assembly")
    def set_diffusivity(self, v: Floats) -> None:
        """Give v new values, and assemble the cells on which it changed."""
        assert self._matrix is not None
        self._v.x.array[self._cell_dofs] = change = v - self._v.x.array[self._cell_dofs]
        form = self._bound(self._forms.change, [self.space] * 2, change != 0)
        petsc.assemble_matrix(self._matrix, form)
        self._matrix.assemble()
        self._v.x.array[self._cell_dofs] = v

    def solve(self, channels: list[Channel]) -> int:
        """Solve for each channel's u, starting from its last. Returns the CG iterations."""
        return sum(self._solve(channel.load, channel.u) for channel in channels)

    def smooth_again(self, u: Floats) -> tuple[Floats, int]:
        """The solution for the data u in place of f, and the CG iterations that it took."""
        self._u.x.array[:] = u
        load = self._assemble(self._load_of_u)
        again = self._with_ghosts(load / self._mass)
        return again, self._solve(load, again)

    @phase("energy")
    def energy(self, channels: list[Channel]) -> float:
        """J(u, v) = ½ ∫ f² − ∫ f u + ½ a(u, u), summed over the channels."""
        assert self._matrix is not None
        total = 0.0
        for channel in channels:
            product = np.empty(self._nodes)
            with self._vector(channel.u) as u, self._vector(product) as image:
                self._matrix.mult(u, image)
            local = float(channel.u[: self._nodes] @ (product / 2 - channel.load))
            total += channel.square / 2 + self.comm.allreduce(local)
        return max(total, 0.0)

    @phase("gradients")
    def gradient(self, u: Floats, wanted: Bools | None = None) -> Floats:
        """∇u at the midpoints of the wanted cells, as (2, n). Does not communicate."""
        cells = np.arange(len(self.known)) if wanted is None else np.flatnonzero(wanted)
        self._u.x.array[:] = u
        result = np.empty((2, len(cells)))
        for start in range(0, len(cells), CHUNK):
            chunk = cells[start : start + CHUNK].astype(np.int32)
            values = self._gradient.eval(self.mesh, chunk).reshape(len(chunk), -1)
            result[:, start : start + CHUNK] = values[:, :2].T
        return result

    def at_midpoints(self, u: Floats) -> Floats:
        """u at the midpoints of all cells. Does not communicate."""
        corners = self.space.dofmap.list[: len(self.known)]
        values: Floats = sum(u[column] for column in corners.T) / corners.shape[1]
        return values

    @property
    def solver_description(self) -> dict[str, str]:
        assert self._solver is not None
        return self._solver.description

    def destroy(self) -> None:
        self._destroy_solver()
        if self._matrix is not None:
            self._matrix.destroy()
            self._matrix = None

    def _destroy_solver(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = self._settings = None

    def _solve(self, load: Floats, u: Floats) -> int:
        assert self._solver is not None
        with self._vector(load) as b, self._vector(u) as x:
            iterations = self._solver.solve(b, x)
        u[:] = self._with_ghosts(u[: self._nodes])
        return iterations

    @phase("assembly")
    def _assemble(self, form: fem.Form) -> Floats:
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        owned: Floats = vector.array[: self._nodes].copy()
        return owned

    def _with_ghosts(self, owned: Floats) -> Floats:
        self._u.x.array[: self._nodes] = owned
        self._u.x.scatter_forward()
        return np.array(self._u.x.array)

    @contextmanager
    def _vector(self, values: Floats) -> Iterator[PETSc.Vec]:
        """A PETSc view of the owned entries."""
        size = (self._nodes, self.space.dofmap.index_map.size_global)
        vector = PETSc.Vec().createWithArray(values[: self._nodes], size, comm=self.comm)
        try:
            yield vector
        finally:
            vector.destroy()

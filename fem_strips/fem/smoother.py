"""Repeated solves of the smoothing problem of `forms`, as the diffusivity v changes.

The pipeline loads the data f. The loop and the features then set v through `Smoother.operator`,
and solve for u again. A grid of pixels or voxels gets the matrix-free operator unless the PETSc
options need a matrix, and any other mesh gets the assembled one.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la, mesh

from fem_strips.fem.compat import geometry_dofmap
from fem_strips.fem.forms import FormCoefficients, data_forms
from fem_strips.fem.midpoints import Midpoints
from fem_strips.fem.operators.assembled import AssembledOperator
from fem_strips.fem.operators.interface import Operator
from fem_strips.fem.operators.matrix_free import MatrixFreeOperator
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.solver import PetscOptions, Solver, multiply, needs_matrix, petsc_view
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.memory import release_free_memory
from fem_strips.runtime.mpi.failures import root_first
from fem_strips.runtime.mpi.statistics import extremes

# A rank with more cells than this returns its freed memory to the system before GAMG's set-up.
# Fewer cells leave little to return, and UCX would keep a record of each time that it is done.
CELLS_WORTH_TRIMMING = 1_000_000
# The corrections that take the lumped L² projection of f towards the consistent one.
PROJECTION_STEPS = 2
# A lesser weight of the data counts as this, about 10⁻⁹, so that M and A can always be inverted.
MIN_DATA_WEIGHT = 2.0**-30


@dataclass
class Channel:
    """One scalar component f of the data, and its smoothed version u.

    The mean of f is subtracted from both, so that the solver's tolerance ignores an offset.
    """

    u: Floats  # On the owned nodes and the ghosts.
    load: Floats  # ∫ f w, for the basis function w of each owned node.
    squared_norm: float  # ∫ f², over all ranks.
    mean: float


class TwiceSmoothed(NamedTuple):
    """The nodal values of a channel after one solve and after two, and the cost of both."""

    once: Floats
    twice: Floats
    cg_iterations: int


class _SolverSettings(NamedTuple):
    """The values for which a solver was set up."""

    alpha: float
    smallest_cell: float
    largest_cell: float
    petsc_options: PetscOptions


class _MeshSpaces(NamedTuple):
    """The spaces of u and of v on a general mesh, under the names that a `PixelGrid` gives them."""

    space: fem.FunctionSpace
    cell_space: fem.FunctionSpace


class Smoother:
    """The smoothing problem on a mesh, with one operator and one solver for all channels.

    A run calls `load`, then `reset`, and then the other methods. At last the owner calls `destroy`.
    All methods but `nodes` are collective. Arrays over cells cover the owned cells, and arrays over
    nodes include the ghosts.

    Args:
        domain: The mesh, or the grid of an image or a volume.
        data_space: The scalar space of f. By default it is that of u.

    Attributes:
        has_nodal_data: Whether f lies in the space of u.
        has_data: Whether each cell has data. The others are holes.
        touches_data: Whether each node is a corner of a known cell, on any rank.
    """

    def __init__(
        self, domain: mesh.Mesh | PixelGrid, data_space: fem.FunctionSpace | None = None
    ) -> None:
        self.comm: MPI.Comm = domain.comm
        self._spaces: PixelGrid | _MeshSpaces
        if isinstance(domain, PixelGrid):
            self._spaces = domain
            self._node_map = domain.node_map
            self.midpoints = Midpoints.of_grid(domain)
        else:
            with timed("mesh"):
                space = _linear_space(domain, data_space)
                self._spaces = _MeshSpaces(space, fem.functionspace(domain, ("DG", 0)))
            self._node_map = space.dofmap.index_map
            self.midpoints = Midpoints.of_space(space)

        self._data_space = data_space
        self.has_nodal_data = data_space is None or data_space is self.space
        data_map = self._node_map if data_space is None else data_space.dofmap.index_map
        self._owned_data_count = data_map.size_local
        self._owned_count = self._node_map.size_local
        self._node_count = self._owned_count + self._node_map.num_ghosts
        self._ghost_buffer = la.vector(self._node_map) if self.comm.size > 1 else None

        self.has_data = np.ones(len(self.midpoints.corners), bool)
        self.touches_data = np.ones(self._node_count, bool)
        self._scale: Floats | None = None
        self._weight: Floats | None = None
        self._petsc_options: PetscOptions = {}
        self._lumped_mass: Floats = np.empty(0)  # The row sums of M, which `prepare` computes.
        self._operator: Operator | None = None
        self._solver: Solver | None = None
        self._solver_settings: _SolverSettings | None = None

    @property
    def space(self) -> fem.FunctionSpace:
        """The P1 or Q1 space of u. On a grid, the first use of any space builds the mesh."""
        return self._spaces.space

    @property
    def cell_space(self) -> fem.FunctionSpace:
        """The DG0 space of v."""
        return self._spaces.cell_space

    @property
    def data_space(self) -> fem.FunctionSpace:
        """The scalar space of f."""
        return self.space if self._data_space is None else self._data_space

    @property
    def has_discontinuous_data(self) -> bool:
        """Whether the space of f lets it jump between cells."""
        return not self.has_nodal_data and self.data_space.ufl_element().discontinuous

    @property
    def operator(self) -> Operator:
        """The operator A = M + K(v), which exists once `load` or `prepare` has been called."""
        assert self._operator is not None
        return self._operator

    @property
    def solver_description(self) -> dict[str, str]:
        """The types of PETSc's Krylov method and preconditioner, as "ksp" and "pc"."""
        assert self._solver is not None
        return self._solver.description

    def load(
        self,
        values: Floats,
        petsc_options: PetscOptions,
        scale: Floats | None = None,
        weight: Floats | None = None,
    ) -> list[Channel]:
        """Prepare the operator for these data, and return their channels.

        Args:
            values: f in the `data_space`, shaped (channels, dofs). A dof counts as missing if it
                is NaN or infinite in any channel.
            petsc_options: The user's options for the solver.
            scale: For each cell, a factor of the smoothing length. None stands for 1.
            weight: For each cell, how much its data count, as in `prepare`.

        Returns:
            A channel for each row of `values`. Its u starts as a local mean of f. Both have the
            mean of f subtracted.
        """
        present = np.isfinite(values).all(axis=0)
        self.prepare(present, petsc_options, scale, weight)
        present_count = self.comm.allreduce(np.count_nonzero(present[: self._owned_data_count]))
        return [self._channel(f, present, present_count) for f in values]

    def prepare(
        self,
        present: Bools,
        petsc_options: PetscOptions,
        scale: Floats | None = None,
        weight: Floats | None = None,
    ) -> None:
        """Choose the operator, and tell it which cells are holes, since they lack data.

        This sets `has_data` and `touches_data`. All that still fits from the last call is kept.

        Args:
            present: Whether each dof of the `data_space` has data. A cell needs all of its dofs.
            petsc_options: The user's options for the solver.
            scale: For each cell, a factor of the smoothing length. None stands for 1.
            weight: For each cell, the w ≥ 0 in w (u − f) − α div(v ∇u) = 0. It may exceed 1. None
                stands for 1, and must then be given on all ranks. Unlike a hole, a cell with w = 0
                still conducts, and so u is filled in there. Its f must be finite all the same.
        """
        has_data = np.ones_like(self.has_data)
        if not present.all():
            dofs = self.midpoints.corners if self.has_nodal_data else self.data_space.dofmap.list
            has_data = present[dofs[: len(has_data)]].all(axis=1)
        self._petsc_options = dict(petsc_options)
        self._set_cells(has_data, scale, weight)

    def _set_cells(self, has_data: Bools, scale: Floats | None, weight: Floats | None) -> None:
        """Give the operator these holes, scale and weight, unless it has them already."""
        if weight is not None:
            weight = np.maximum(weight, MIN_DATA_WEIGHT, dtype=float)
            weight[~has_data] = 1
        is_new_operator = self._choose_operator()
        if not is_new_operator and self._has_weights(has_data, scale, weight):
            return
        self.has_data = has_data
        self._scale = scale
        self._weight = weight
        self._solver_settings = None  # The next `reset` then sets up a new solver.
        self.operator.set_weights(has_data, scale, weight)
        self._lumped_mass = self.operator.apply_mass(np.ones(self._owned_count))
        self.touches_data = self._nodes_of(has_data)

    def set_missing(self, present: Bools) -> None:
        """Do as `prepare` does for these dofs with data, and keep its other arguments."""
        self.prepare(present, self._petsc_options, self._scale, self._weight)

    def set_weight(self, weight: Floats | None) -> None:
        """Do as `prepare` does for this weight of the data, and keep its other arguments."""
        self._set_cells(self.has_data, self._scale, weight)

    def reset(
        self, alpha: float, smallest: float, largest: float, rtol: float | None = None
    ) -> None:
        """Set α, go back to v = 1, and set up a solver unless the last one still fits.

        Args:
            alpha: The square of the smoothing length.
            smallest: The size of the smallest cell of all ranks.
            largest: The size of the largest cell of all ranks.
            rtol: The relative residual, if a rough solution will do. The user's options win.
        """
        options = self._petsc_options if rtol is None else {"ksp_rtol": rtol, **self._petsc_options}
        settings = _SolverSettings(alpha, smallest, largest, options)
        if settings != self._solver_settings:
            self._destroy_solver()
        self.operator.reset(alpha)
        if self._solver is not None:
            return
        if (
            isinstance(self.operator, AssembledOperator)
            and len(self.has_data) > CELLS_WORTH_TRIMMING
        ):
            release_free_memory()  # The set-up is the peak of such a run's memory.
        # Smoothing reaches furthest where the data count least.
        least_weight = 1.0 if self._weight is None else extremes(self.comm, self._weight)[0]
        self._solver = self.operator.create_solver(
            stiffness=alpha / smallest**2 / least_weight,
            grading=largest / smallest,
            user_options=options,
        )
        self._solver_settings = settings

    def solve(self, channels: list[Channel]) -> int:
        """Solve for each channel's u in place, starting from its last. Return the CG iterations."""
        return sum(self._solve(channel.load, channel.u) for channel in channels)

    def smooth_nodal_values(self, u: Floats) -> tuple[Floats, int]:
        """Solve with the nodal values `u` as the data. Return the result and the CG iterations."""
        load = self.operator.apply_mass(u[: self._owned_count])
        smoothed = self._divide_by_lumped_mass(load)
        iterations = self._solve(load, smoothed)
        return smoothed, iterations

    def smooth_twice(self, channel: Channel) -> TwiceSmoothed:
        """Solve for a channel afresh, and then again with that solution as the data.

        The channel's own u stays as it is. Where the smoothing reaches about a pixel, each solve is
        one sweep, and its residual is not checked.
        """
        once = self._divide_by_lumped_mass(channel.load)
        iterations = self._solve(channel.load, once, is_checked=False)
        twice = once.copy()
        load = self.operator.apply_mass(once[: self._owned_count])
        iterations += self._solve(load, twice, is_checked=False)
        return TwiceSmoothed(once, twice, iterations)

    def release_vectors(self) -> None:
        """Free the memory that the solver needs only during a solve."""
        assert self._solver is not None
        self._solver.release_vectors()

    @timed("energy")
    def energy(self, channels: list[Channel]) -> float:
        """Return J(u, v) = ½ ∫ f² − ∫ f u + ½ uᵀA u, summed over the channels."""
        total = 0.0
        for channel in channels:
            u = channel.u[: self._owned_count]
            quadratic_term = u @ multiply(self.operator.matrix, u) / 2
            linear_term = u @ channel.load
            terms_in_u = self.comm.allreduce(float(quadratic_term - linear_term))
            total += channel.squared_norm / 2 + terms_in_u
        return max(total, 0.0)

    def unsolved(self, channel: Channel) -> Floats:
        """Return the u that the channel had when it was loaded, which is a local mean of f."""
        return self._divide_by_lumped_mass(channel.load)

    def projected(self, channel: Channel) -> Floats:
        """Return nearly the L² projection of the channel's f into the space of u.

        Unlike a local mean, it does not blur f. The channel's mean is not added back.
        """
        f = self._divide_by_lumped_mass(channel.load)
        for _ in range(PROJECTION_STEPS):
            owned = f[: self._owned_count]
            f += self._divide_by_lumped_mass(channel.load - self.operator.apply_mass(owned))
        return f

    def local_mean(self, u: Floats) -> Floats:
        """Return at each node the mean of `u`, weighted by that node's basis function."""
        load = self.operator.apply_mass(u[: self._owned_count])
        return self._divide_by_lumped_mass(load)

    def in_data_space(self, u: Floats) -> Floats:
        """Interpolate the nodal values `u` at the dofs of the `data_space`."""
        if self.has_nodal_data:
            return u
        linear = fem.Function(self.space)
        linear.x.array[:] = u
        interpolated = fem.Function(self.data_space)
        interpolated.interpolate(linear)
        interpolated.x.scatter_forward()
        values: Floats = interpolated.x.array.copy()
        return values

    @timed("gradients")
    def gradient_at_nodes(self, u: Floats) -> Floats:
        """Average ∇u over the known cells round each node.

        Returns:
            The gradients in single precision, shaped (dimension, nodes).
        """
        # A node's row holds the number of its cells, and then the sum of their gradients.
        row_length = 1 + self.midpoints.dimension
        sums = la.vector(self._node_map, row_length, np.float32)
        rows = sums.array.reshape(-1, row_length)
        self.midpoints.add_gradients(u, self.has_data, rows)
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()

        cell_counts = rows[:, :1]
        gradients: Floats = rows[:, 1:]
        gradients /= np.maximum(cell_counts, 1)
        return gradients.T

    def nodes(self) -> tuple[Floats, Ints]:
        """Return the coordinates of u's dofs, (nodes, dimension), and their global numbers."""
        domain = self.space.mesh
        dimension = domain.topology.dim
        dofs = self.space.dofmap.list
        vertices = geometry_dofmap(domain)[:, : dofs.shape[1]]  # A curved cell has further nodes.
        x = np.empty((self._node_count, dimension))
        x[dofs] = domain.geometry.x[vertices, :dimension]
        local_numbers = np.arange(self._node_count, dtype=np.int32)
        return x, self._node_map.local_to_global(local_numbers)

    def destroy(self) -> None:
        """Free the PETSc objects of the solver and the operator."""
        self._destroy_solver()
        if self._operator is not None:
            self._operator.destroy()
        self._operator = None

    def _choose_operator(self) -> bool:
        """Make the operator that suits the PETSc options, and tell whether it is a new one."""
        grid = None
        if isinstance(self._spaces, PixelGrid) and not needs_matrix(self._petsc_options):
            grid = self._spaces
        wanted_type = AssembledOperator if grid is None else MatrixFreeOperator
        if isinstance(self._operator, wanted_type):
            return False
        self.destroy()
        if grid is None:
            self._operator = AssembledOperator(self.space, self.cell_space)
        else:
            self._operator = MatrixFreeOperator(grid)
        return True

    def _has_weights(self, has_data: Bools, scale: Floats | None, weight: Floats | None) -> bool:
        """Tell whether the operator already has these holes, scale and weight on all ranks."""
        is_same = (
            np.array_equal(has_data, self.has_data)
            and _are_same_factors(scale, self._scale)
            and _are_same_factors(weight, self._weight)
        )
        return bool(self.comm.allreduce(is_same, MPI.LAND))

    def _nodes_of(self, cells: Bools) -> Bools:
        """Mark the nodes that are a corner of a marked cell, on any rank."""
        if self.comm.allreduce(cells.all(), MPI.LAND):
            return np.ones(self._node_count, bool)
        marks = la.vector(self._node_map)
        marks.array[self.midpoints.corners[cells]] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        is_marked: Bools = marks.array > 0
        return is_marked

    def _channel(self, f: Floats, present: Bools, present_count: int) -> Channel:
        """Make the channel of one component `f`, by subtracting its mean and assembling its load.

        `present` marks the dofs that have data, of which all ranks together own `present_count`.
        """
        has_gaps = not present.all()
        if has_gaps:
            f = np.where(present, f, 0)
        mean = self.comm.allreduce(f[: self._owned_data_count].sum()) / max(present_count, 1)
        f = f - mean
        if has_gaps:
            f[~present] = 0

        load, own_squared_norm = self._integrals(f)
        u = self._divide_by_lumped_mass(load)
        squared_norm = self.comm.allreduce(own_squared_norm)
        return Channel(u, load, squared_norm, mean)

    def _integrals(self, f: Floats) -> tuple[Floats, float]:
        """Return ∫ f w for the basis function w of each owned node, and this rank's ∫ f²."""
        if self.has_nodal_data:
            owned = f[: self._owned_count]
            load = self.operator.apply_mass(owned)
            return load, float(owned @ load)

        coordinate_element = self.space.mesh.ufl_domain().ufl_coordinate_element()
        data_element = self.data_space.ufl_element()
        forms = root_first(self.comm, lambda: data_forms(coordinate_element, data_element))
        with timed("assembly"):
            coefficients = FormCoefficients(self.cell_space)
            data = fem.Function(self.data_space)
            data.x.array[:] = f
            coefficients.set_weights(self.has_data, self._scale, self._weight)
            assembled = fem.assemble_vector(coefficients.bind(forms.load, [self.space], f=data))
            assembled.scatter_reverse(la.InsertMode.add)
            squared_norm = fem.assemble_scalar(coefficients.bind(forms.square, [], f=data))
        return assembled.array[: self._owned_count].copy(), float(squared_norm)

    def _divide_by_lumped_mass(self, load: Floats) -> Floats:
        """Turn the integrals ∫ f w of the owned nodes into local means of f at all nodes."""
        means = np.empty(self._node_count)
        np.divide(load, self._lumped_mass, out=means[: self._owned_count])
        self._update_ghosts(means)
        return means

    def _solve(self, load: Floats, u: Floats, *, is_checked: bool = True) -> int:
        """Solve A u = `load` in place, starting from `u`. Return the CG iterations."""
        assert self._solver is not None
        solve = self._solver.solve if is_checked else self._solver.solve_unchecked
        owned = u[: self._owned_count]
        with petsc_view(self.comm, load) as b, petsc_view(self.comm, owned) as x:
            iterations = solve(b, x)
        self._update_ghosts(u)
        return iterations

    def _update_ghosts(self, u: Floats) -> None:
        """Overwrite the ghost entries of `u` with their owners' values."""
        if self._ghost_buffer is None:
            return
        owned = self._owned_count
        self._ghost_buffer.array[:owned] = u[:owned]
        self._ghost_buffer.scatter_forward()
        u[owned:] = self._ghost_buffer.array[owned:]

    def _destroy_solver(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None
        self._solver_settings = None


def _are_same_factors(new: Floats | None, old: Floats | None) -> bool:
    """Tell whether two arrays are equal, or both None."""
    if new is None or old is None:
        return new is old
    return np.array_equal(new, old)


def _linear_space(domain: mesh.Mesh, data_space: fem.FunctionSpace | None) -> fem.FunctionSpace:
    """Return a P1 or Q1 space on `domain`, which is the `data_space` itself if that is one."""
    if data_space is not None:
        element = data_space.ufl_element()
        if element.degree == 1 and not element.discontinuous:
            return data_space
    return fem.functionspace(domain, ("Lagrange", 1))

"""Conjugate gradients with algebraic multigrid, set up once for many solves.

The matrix comes from one of the `operators`, which changes its values between the solves. A user's
PETSc options may choose any other method.
"""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_strips.fem.compat import petsc_spelling
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.costs import timed
from fem_strips.runtime.stack.petsc_options import (
    OPTIONS_PREFIX,
    options_need_matrix,
    without_prefix,
)

# The relative residual on a uniform mesh. With ten times this, up to one strip in a hundred
# differs between partitions.
DEFAULT_RTOL = 1e-6
# The least relative residual that is asked for by default, however graded the mesh is.
MIN_DEFAULT_RTOL = 1e-10
# The true residual may exceed the tolerance by this factor, since a method may go by an estimate.
RESIDUAL_SLACK = 100.0
# The check of the true residual takes any smaller relative tolerance for this one.
MIN_CHECKED_RTOL = 1e-11

# The factor by which the spacing h grows from one level of GAMG to the next.
COARSENING = 3
MIN_LEVELS = 2
MAX_LEVELS = 10
_LEVELS_OPTION = "pc_mg_levels"

type PetscOptions = Mapping[str, Any]


def krylov_options(grading: float) -> dict[str, Any]:
    """Return PETSc's options for CG, on a mesh with `grading` = largest h / smallest h."""
    return {
        "ksp_type": "cg",
        "ksp_norm_type": "unpreconditioned",
        # Small cells weigh little in the residual.
        "ksp_rtol": max(DEFAULT_RTOL / grading**2, MIN_DEFAULT_RTOL),
        "ksp_max_it": 1000,
        "ksp_divtol": 1e30,  # With a large α, the first guess has a far larger residual than 0 has.
    }


def default_options(stiffness: float, grading: float) -> dict[str, Any]:
    """Return PETSc's options for CG with GAMG.

    Args:
        stiffness: α/h², for the smallest cell size h.
        grading: The largest cell size over the smallest.
    """
    # Where h² reaches α the mass term dominates, so a sweep solves that level well enough, and
    # further levels would only cost.
    coarsenings = math.ceil(math.log(stiffness / 2, COARSENING**2))
    levels = min(max(MIN_LEVELS, 1 + coarsenings), MAX_LEVELS)
    # With just two levels, plain aggregation converges as fast as smoothed aggregation, and its
    # set-up needs a fifth less memory.
    is_plain = levels == 2
    return krylov_options(grading) | {
        "pc_type": "gamg",
        _LEVELS_OPTION: levels,
        "pc_gamg_agg_nsmooths": 0 if is_plain else 1,
        "pc_gamg_aggressive_coarsening": 0 if is_plain else levels,
        "pc_gamg_mat_coarsen_type": "mis" if is_plain else "misk",
        "pc_gamg_aggressive_square_graph": False,
        "pc_gamg_graph_symmetrize": False,
        "pc_gamg_coarse_eq_limit": 10,
        "pc_gamg_parallel_coarse_grid_solver": True,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "sor",
    }


def needs_matrix(user_options: PetscOptions) -> bool:
    """Tell whether these options, or those in PETSc's database, need an assembled matrix."""
    if options_need_matrix(user_options):
        return True
    return options_need_matrix(PETSc.Options(OPTIONS_PREFIX).getAll())


@contextmanager
def petsc_view(comm: MPI.Comm | PETSc.Comm, owned: Floats) -> Iterator[PETSc.Vec]:
    """Wrap this rank's entries in a PETSc vector that shares their memory. Collective."""
    view = PETSc.Vec().createWithArray(owned.reshape(-1), (owned.size, None), comm=comm)
    try:
        yield view
    finally:
        view.destroy()


def multiply(matrix: PETSc.Mat, owned: Floats) -> Floats:
    """Multiply a square matrix by the vector of which this rank has these entries. Collective."""
    product = np.empty_like(owned)
    with petsc_view(matrix.comm, owned) as x, petsc_view(matrix.comm, product) as y:
        matrix.mult(x, y)
    return product


class MultigridCycle(Protocol):
    """A preconditioner in Python for the finest level, which leaves the others to a `Solver`."""

    coarse_solver: "Solver"

    @property
    def is_nearly_exact(self) -> bool:
        """Whether one application leaves a negligible error."""

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """Put an approximation of A⁻¹ r into z."""


class Solver:
    """A PETSc Krylov solver that raises a RuntimeError if it fails or does not converge.

    All methods are collective, and the owner calls `destroy`.

    Args:
        matrix: The matrix. Its values may change between solves.
        defaults: The PETSc options that hold unless the user sets them.
        user_options: Options that win over the `defaults`. Those in PETSc's database win over both.
        cycle: The preconditioner, if it is none of PETSc's. The solver takes ownership of it.
        prefix: The prefix of this solver's options in PETSc's database.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        defaults: PetscOptions,
        user_options: PetscOptions,
        cycle: MultigridCycle | None = None,
        prefix: str = OPTIONS_PREFIX,
    ) -> None:
        self._matrix = matrix
        self._cycle = cycle
        self._prefix = prefix
        self._options = petsc_spelling(dict(defaults))
        self._options |= {without_prefix(name): value for name, value in user_options.items()}
        # PETSc takes this option for the exact number of levels, and fails on a small mesh. So it
        # is kept from PETSc, and GAMG is given the number as a limit.
        levels = int(self._options.pop(_LEVELS_OPTION, 0))
        self._max_levels = PETSc.Options(prefix).getInt(_LEVELS_OPTION, levels)

        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(matrix)
        self._pc = self._ksp.getPC()
        try:
            with timed("multigrid set-up"), self._options_in_database():
                self._set_up()
        except BaseException:
            self.destroy()
            raise

    @property
    def description(self) -> dict[str, str]:
        """The types of the KSP and the PC. With a `cycle`, the PC is that of the coarse levels."""
        pc = self._cycle.coarse_solver.description["pc"] if self._cycle else self._pc.getType()
        return {"ksp": self._ksp.getType(), "pc": pc}

    def precondition(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the preconditioner once to `b`, and put the result into `x`."""
        self._pc.apply(b, x)

    @timed("solve")
    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Improve the guess `x` until it converges, and return the number of iterations."""
        if not self._is_cg:
            return self._solve_for_correction(b, x)
        iterations = self._iterate(b, x)
        if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
            self._require_small_residual(b, x)
        return iterations

    def solve_unchecked(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Do as `solve` does, but trust a nearly exact `cycle` to correct `x` in one step."""
        if self._cycle is None or not self._cycle.is_nearly_exact:
            return self.solve(b, x)
        with (
            timed("solve"),
            self._residual(b, x) as residual,
            petsc_view(x.comm, np.empty(x.local_size)) as correction,
        ):
            self._cycle.apply(self._pc, residual, correction)
            x.axpy(1.0, correction)
        return 1

    @timed("solve")
    def approximate(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Improve the guess `x` until it converges or has used up `ksp_max_it` iterations."""
        rtol, _, _, max_iterations = self._ksp.getTolerances()
        target_norm = rtol * b.norm()

        def is_done(ksp: PETSc.KSP, iterations: int, residual_norm: float) -> bool:
            return bool(iterations >= max_iterations or residual_norm <= target_norm)

        # PETSc's own limit would stop CG only after one more application of the preconditioner.
        self._ksp.setConvergenceTest(is_done)
        try:
            return self._iterate(b, x)
        finally:
            self._ksp.setConvergenceTest(None)

    def release_vectors(self) -> None:
        """Free the Krylov method's vectors until the next solve, if that undoes no set-up."""
        if self._cycle is not None:
            self._ksp.reset()
            self._ksp.setOperators(self._matrix)

    def destroy(self) -> None:
        """Free the PETSc objects, including the coarse solver of the `cycle`."""
        self._pc.destroy()
        self._ksp.destroy()
        if self._cycle is not None:
            self._cycle.coarse_solver.destroy()
        self._cycle = None

    @property
    def _is_cg(self) -> bool:
        return bool(self._ksp.getType() == "cg")

    def _set_up(self) -> None:
        """Configure the KSP from PETSc's database, and build its preconditioner."""
        if self._cycle is not None:
            self._pc.setType("python")
            self._pc.setPythonContext(self._cycle)
        self._ksp.setFromOptions()
        is_gamg = self._pc.getType() == "gamg"
        if is_gamg:
            self._pc.setGAMGLevels(self._max_levels)
        self._ksp.setInitialGuessNonzero(self._is_cg)
        self._ksp.setUp()
        # GAMG smooths with the current matrix on the finest level. Its coarse levels stay those of
        # v = 1, which is safe: strips only ever soften the matrix.
        self._pc.setReusePreconditioner(is_gamg)

    def _solve_for_correction(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Solve for the error of the guess `x`, starting from 0, and add that to `x`.

        Several methods would ruin a guess when they precondition from the right.
        """
        rtol = self._ksp.getTolerances()[0]
        with (
            self._residual(b, x) as residual,
            petsc_view(x.comm, np.zeros(x.local_size)) as correction,
        ):
            residual_norm = residual.norm()
            target_norm = rtol * b.norm()
            if residual_norm <= target_norm:
                return 0
            self._ksp.setTolerances(rtol=target_norm / residual_norm)
            try:
                iterations = self._iterate(residual, correction)
            finally:
                self._ksp.setTolerances(rtol=rtol)
            x.axpy(1.0, correction)
        self._require_small_residual(b, x)
        return iterations

    def _require_small_residual(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Raise a RuntimeError unless the true residual is near the tolerance.

        A method may stop by an estimate of the residual, or without looking at it.
        """
        rtol, atol, *_ = self._ksp.getTolerances()
        with self._residual(b, x) as residual:
            residual_norm = residual.norm()
        b_norm = b.norm()
        tolerance = max(rtol * b_norm, MIN_CHECKED_RTOL * b_norm, atol)
        is_solved = residual_norm <= RESIDUAL_SLACK * tolerance  # False for NaN too.
        if not is_solved:
            raise RuntimeError(
                f"the solver did not converge: {self._ksp.getType()} stopped at a relative "
                f"residual of {residual_norm / b_norm:.2g}"
            )

    @contextmanager
    def _residual(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[PETSc.Vec]:
        """Compute b − A x in a temporary vector."""
        with petsc_view(x.comm, np.empty(x.local_size)) as residual:
            self._matrix.mult(x, residual)
            residual.aypx(-1.0, b)
            yield residual

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Run the Krylov method, and return the number of iterations unless it diverges."""
        with self._options_in_database():
            self._ksp.solve(b, x)
        reason = self._ksp.getConvergedReason()
        iterations = self._ksp.getIterationNumber()
        if reason < 0:
            raise RuntimeError(
                f"the solver did not converge: {_name_of_divergence(reason)} "
                f"after {iterations} iterations"
            )
        return int(iterations)

    @contextmanager
    def _options_in_database(self) -> Iterator[None]:
        """Put this solver's options into PETSc's database, and restore that afterwards.

        An error of PETSc's within the block becomes a RuntimeError.
        """
        database = PETSc.Options(self._prefix)
        added = [name for name in self._options if not database.hasName(name)]
        for name in added:
            database[name] = self._options[name]
        must_hide_levels = (
            database.hasName(_LEVELS_OPTION) and database.getString("pc_type", "") == "gamg"
        )
        if must_hide_levels:
            del database[_LEVELS_OPTION]
        try:
            yield
        except PETSc.Error as error:
            last_line = str(error).splitlines()[-1]
            cause = re.sub(r"^\[\d+\] ", "", last_line)  # PETSc begins each line with the rank.
            raise RuntimeError(f"the PETSc solver failed: {cause}") from error
        finally:
            for name in added:
                del database[name]
            if must_hide_levels:
                database[_LEVELS_OPTION] = self._max_levels


def _name_of_divergence(reason: int) -> str:
    """Return PETSc's name for a negative converged reason, or the number if it has none."""
    reasons = vars(PETSc.KSP.ConvergedReason)
    names: dict[int, str] = {
        code: name for name, code in reasons.items() if name.startswith("DIVERGED")
    }
    return names.get(reason, str(reason))

"""CG with algebraic multigrid, set up once for many solves with a changing matrix."""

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
from fem_strips.runtime.costs import phase
from fem_strips.runtime.stack.petsc_options import PREFIX, bare, call_for_matrix

LEVELS = "pc_mg_levels"
# Relative residual. With ten times this, up to one strip in a hundred differs between partitions.
TOLERANCE = 1e-6
LENIENCE = 100.0  # The true residual may be so many times the one that a method goes by.

type PetscOptions = Mapping[str, Any]


def krylov_options(grading: float) -> dict[str, Any]:
    return {
        "ksp_type": "cg",
        "ksp_norm_type": "unpreconditioned",
        # Small cells weigh little in the residual.
        "ksp_rtol": max(TOLERANCE / grading**2, 1e-10),
        "ksp_max_it": 1000,
        "ksp_divtol": 1e30,  # With a large α, the first guess has a far larger residual than 0 has.
    }


def default_options(stiffness: float, grading: float) -> dict[str, Any]:
    """PETSc options for `stiffness` = α/h² and `grading` = largest h / smallest h."""
    # Each level is three times coarser. Where h² reaches α the mass term dominates, so a sweep
    # solves that level well enough, and further levels would only cost. With just two levels,
    # plain aggregation converges as fast, and its set-up needs a fifth less memory.
    levels = min(max(2, 1 + math.ceil(math.log(stiffness / 2, 9))), 10)
    return krylov_options(grading) | {
        "pc_type": "gamg",
        LEVELS: levels,
        "pc_gamg_agg_nsmooths": 0 if levels == 2 else 1,
        "pc_gamg_aggressive_coarsening": 0 if levels == 2 else levels,
        "pc_gamg_mat_coarsen_type": "mis" if levels == 2 else "misk",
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


def needs_matrix(given: PetscOptions) -> bool:
    """Whether the `given` options, or those in PETSc's database, rule the matrix-free path out."""
    return call_for_matrix(given) or call_for_matrix(PETSc.Options(PREFIX).getAll())


@contextmanager
def vector(comm: MPI.Comm | PETSc.Comm, owned: Floats) -> Iterator[PETSc.Vec]:
    """A PETSc view of this rank's entries. Collective."""
    view = PETSc.Vec().createWithArray(owned.reshape(-1), (owned.size, None), comm=comm)
    try:
        yield view
    finally:
        view.destroy()


def multiply(matrix: PETSc.Mat, owned: Floats) -> Floats:
    """Collective."""
    product = np.empty_like(owned)
    with vector(matrix.comm, owned) as x, vector(matrix.comm, product) as y:
        matrix.mult(x, y)
    return product


class Cycle(Protocol):
    """A preconditioner of our own on the finest level, which leaves the others to `coarse`."""

    coarse: "Solver"

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None: ...


class Solver:
    """Owns a KSP for `matrix`, and the `cycle` if there is one.

    Options from PETSc's database win over `given`, and those over `defaults`. All methods are
    collective, and the owner calls `destroy`.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        defaults: PetscOptions,
        given: PetscOptions,
        cycle: Cycle | None = None,
        prefix: str = PREFIX,
    ) -> None:
        self._cycle, self._prefix, self._options = cycle, prefix, petsc_spelling(dict(defaults))
        self._options |= {bare(name): value for name, value in given.items()}
        # As an option, PETSc takes this for the exact number of levels, and fails on a small mesh.
        self._levels = PETSc.Options(prefix).getInt(LEVELS, int(self._options.pop(LEVELS, 0)))
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(matrix)
        self._matrix = matrix
        self._pc = self._ksp.getPC()
        try:
            with phase("multigrid set-up"), self._configured():
                if cycle is not None:
                    self._pc.setType("python")
                    self._pc.setPythonContext(cycle)
                self._ksp.setFromOptions()
                if self._pc.getType() == "gamg":
                    self._pc.setGAMGLevels(self._levels)
                self._is_cg = self._ksp.getType() == "cg"
                self._ksp.setInitialGuessNonzero(self._is_cg)
                self._ksp.setUp()
                # GAMG smooths with the current matrix on the finest level. Its coarse levels stay
                # those of v = 1, which is safe: strips only ever soften the matrix.
                self._pc.setReusePreconditioner(self._pc.getType() == "gamg")
        except BaseException:
            self.destroy()
            raise

    @property
    def description(self) -> dict[str, str]:
        """Below a cycle of ours, `pc` is the preconditioner of the coarser levels."""
        pc = self._cycle.coarse.description["pc"] if self._cycle else self._pc.getType()
        return {"ksp": self._ksp.getType(), "pc": pc}

    def precondition(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._pc.apply(b, x)

    @phase("solve")
    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Improve the guess `x` until it converges. Returns the number of iterations."""
        if not self._is_cg:
            return self._solve_for_correction(b, x)
        iterations = self._iterate(b, x)
        if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
            self._require_solved(b, x)
        return iterations

    def _solve_for_correction(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Several methods ruin a guess when they precondition from the right, so all start at 0."""
        rtol = self._ksp.getTolerances()[0]
        with self._residual(b, x) as residual, vector(x.comm, np.zeros(x.local_size)) as correction:
            if (left := residual.norm()) <= rtol * b.norm():
                return 0
            self._ksp.setTolerances(rtol=rtol * b.norm() / left)
            try:
                iterations = self._iterate(residual, correction)
            finally:
                self._ksp.setTolerances(rtol=rtol)
            x.axpy(1.0, correction)
        self._require_solved(b, x)
        return iterations

    def _require_solved(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """A method may stop by an estimate of the residual, or without looking at it."""
        rtol, atol, *_ = self._ksp.getTolerances()
        with self._residual(b, x) as residual:
            if not residual.norm() <= LENIENCE * max(rtol * b.norm(), 1e-11 * b.norm(), atol):
                raise RuntimeError(
                    f"the solver did not converge: {self._ksp.getType()} stopped at a relative "
                    f"residual of {residual.norm() / b.norm():.2g}"
                )

    @contextmanager
    def _residual(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[PETSc.Vec]:
        with vector(x.comm, np.empty(x.local_size)) as residual:
            self._matrix.mult(x, residual)
            residual.aypx(-1.0, b)
            yield residual

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        with self._configured():
            self._ksp.solve(b, x)
        reason, iterations = self._ksp.getConvergedReason(), self._ksp.getIterationNumber()
        if reason < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()
                     if name.startswith("DIVERGED")}  # fmt: skip
            raise RuntimeError(
                f"the solver did not converge: {names.get(reason, reason)} "
                f"after {iterations} iterations"
            )
        return int(iterations)

    def destroy(self) -> None:
        self._pc.destroy()
        self._ksp.destroy()
        if self._cycle is not None:
            self._cycle.coarse.destroy()
        self._cycle = None

    @contextmanager
    def _configured(self) -> Iterator[None]:
        """Lend our options to PETSc's database, and leave it as we found it."""
        database = PETSc.Options(self._prefix)
        lent = [name for name in self._options if not database.hasName(name)]
        for name in lent:
            database[name] = self._options[name]
        hides_levels = database.hasName(LEVELS) and database.getString("pc_type", "") == "gamg"
        if hides_levels:
            del database[LEVELS]
        try:
            yield
        except PETSc.Error as error:
            cause = re.sub(r"^\[\d+\] ", "", str(error).splitlines()[-1])
            raise RuntimeError(f"the PETSc solver failed: {cause}") from error
        finally:
            for name in lent:
                del database[name]
            if hides_levels:
                database[LEVELS] = self._levels

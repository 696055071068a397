"""The interface through which the smoother uses an assembled or a matrix-free operator."""

from typing import Protocol

from petsc4py import PETSc

from fem_strips.fem.solver import PetscOptions, Solver
from fem_strips.runtime.arrays import Bools, Floats


class Operator(Protocol):
    """The operator A = M + K(v), with the mass matrix M and the stiffness matrix K of `forms`.

    All methods are collective, and their first calls come in the order of this list. Arrays hold
    the owned nodes or the owned cells.
    """

    matrix: PETSc.Mat  # A, for the current v.

    def set_weights(
        self, known: Bools, scale: Floats | None = None, weight: Floats | None = None
    ) -> None:
        """Set the weights χ and ρ of the forms. A is not valid again until `reset` is called.

        Args:
            known: Whether each cell has data.
            scale: The factor s of the smoothing length on each cell. None stands for 1.
            weight: The positive weight of the data on each cell. None stands for 1.
        """

    def apply_mass(self, u: Floats) -> Floats:
        """Return M u."""

    def reset(self, alpha: float) -> None:
        """Set α, and go back to v = 1."""

    def create_solver(self, stiffness: float, grading: float, user_options: PetscOptions) -> Solver:
        """Set up a solver for A that also serves after v has changed. The caller destroys it.

        Args:
            stiffness: α/h², for the smallest cell size h.
            grading: The largest cell size over the smallest.
            user_options: PETSc options that win over the defaults.
        """

    def set_diffusivity(self, v: Floats | float) -> None:
        """Set v to a value for each cell, or to one value for all. No value may exceed 1."""

    def destroy(self) -> None:
        """Free the PETSc matrices."""

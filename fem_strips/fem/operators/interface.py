"""What the smoother asks of an operator."""

from typing import Protocol

from petsc4py import PETSc

from fem_strips.fem.solver import PetscOptions, Solver
from fem_strips.runtime.arrays import Bools, Floats


class Operator(Protocol):
    """M is the mass matrix and K(v) the stiffness matrix of `forms`.

    Everything is collective. Arrays hold the owned nodes, or the owned cells. The calls come in
    the order of this list, and the owner ends with `destroy`.
    """

    matrix: PETSc.Mat  # A

    def set_holes(self, known: Bools, scale: Floats | None = None) -> None:
        """χ is 1 on the `known` cells, and `HOLE` on the others. `scale` is s, by default 1."""

    def mass(self, u: Floats) -> Floats:
        """M u."""

    def reset(self, alpha: float) -> None:
        """Go to this α, and to v = 1."""

    def solver(self, stiffness: float, grading: float, given: PetscOptions) -> Solver:
        """A new solver for all later v. The arguments are as for `default_options`."""

    def set_diffusivity(self, v: Floats | float) -> None:
        """Give v new values, which are at most 1."""

    def destroy(self) -> None: ...

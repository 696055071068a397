"""What can be told from PETSc's options before PETSc is loaded."""

import os
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

PREFIX = "fem_strips_"


def bare(name: str) -> str:
    return name.removeprefix("-").removeprefix(PREFIX)


def call_for_matrix(options: Mapping[str, Any]) -> bool:
    """Whether these options, or ours in PETSC_OPTIONS, choose a preconditioner or a Krylov method.

    The matrix-free cycle works in single precision, which CG bears and pipelined methods do not.
    """
    words = pairwise([*os.environ.get("PETSC_OPTIONS", "").split(), ""])
    pairs = [*options.items(), *(pair for pair in words if pair[0].startswith(f"-{PREFIX}"))]
    return any(
        bare(name).startswith(("pc_", "mg_")) or (bare(name) == "ksp_type" and value != "cg")
        for name, value in pairs
    )

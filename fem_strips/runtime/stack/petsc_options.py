"""What can be told from a user's PETSc options before PETSc is loaded.

A run must know whether it will assemble a matrix in order to estimate its memory.
"""

import os
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

# The prefix of our solvers' options in PETSc's database.
OPTIONS_PREFIX = "fem_strips_"


def without_prefix(name: str) -> str:
    """Return the name of an option without a leading dash and without our prefix."""
    return name.removeprefix("-").removeprefix(OPTIONS_PREFIX)


def options_need_matrix(options: Mapping[str, Any]) -> bool:
    """Tell whether these options, or ours in PETSC_OPTIONS, rule out the matrix-free solver.

    They do if they concern the preconditioner, or choose a Krylov method other than CG. The
    matrix-free cycle works in single precision, which CG tolerates and pipelined methods do not.
    """
    for name, value in [*options.items(), *_options_in_environment()]:
        option = without_prefix(name)
        if option.startswith(("pc_", "mg_")):
            return True
        if option == "ksp_type" and value != "cg":
            return True
    return False


def _options_in_environment() -> list[tuple[str, str]]:
    """List each option in PETSC_OPTIONS that has our prefix, with the word that follows it."""
    words = os.environ.get("PETSC_OPTIONS", "").split()
    words.append("")  # The last option may have no value.
    return [
        (name, value) for name, value in pairwise(words) if name.startswith(f"-{OPTIONS_PREFIX}")
    ]

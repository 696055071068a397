"""What can be told from the names of PETSc's options, before PETSc is loaded."""

import os
from collections.abc import Iterable

PREFIX = "fem_strips_"


def bare(name: str) -> str:
    return name.removeprefix("-").removeprefix(PREFIX)


def choose_preconditioner(names: Iterable[str]) -> bool:
    """Whether these options, or ours in PETSC_OPTIONS, say anything about the preconditioner."""
    words = os.environ.get("PETSC_OPTIONS", "").split()
    names = [*names, *(word for word in words if word.startswith(f"-{PREFIX}"))]
    return any(bare(name).startswith(("pc_", "mg_")) for name in names)

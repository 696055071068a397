"""Imports point one way."""

import ast

import pytest
from support import ROOT

PACKAGE = ROOT / "fem_strips"
HELPERS = {"arrays", "bins", "blocks", "costs", "kernels", "memory", "parallel", "stack"}
PARTS = ["model", "selection", "contours", "images", "fem", "methods", "io", "top", "cli"]
FORBIDDEN = {
    "model": {"mpi4py", "dolfinx"},
    "selection": {"dolfinx"},
    "contours": {"mpi4py", "dolfinx"},
    "images": {"dolfinx"},
    "methods": {"dolfinx", "ufl", "petsc4py"},
    "io": {"ufl", "petsc4py"},
    "cli": {"dolfinx", "ufl", "petsc4py"},
}


def level(name):
    return -1 if name in HELPERS else PARTS.index(name if name in PARTS else "top")


@pytest.mark.parametrize("part", sorted({*PARTS, *HELPERS} - {"top"}))
def test_a_part_imports_only_from_those_before_it(part):
    files = [PACKAGE / f"{part}.py"] if part in HELPERS else list((PACKAGE / part).glob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                library, *path = (getattr(node, "module", None) or node.names[0].name).split(".")
                assert library not in FORBIDDEN.get(part, ()), file
                if library == "fem_strips" and path:
                    assert level(path[0]) <= level(part), (file, path)

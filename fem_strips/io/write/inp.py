"""Writes a gathered mesh for Abaqus and CalculiX, with a set for each value of its tags."""

from pathlib import Path
from typing import TextIO

import numpy as np

from fem_strips.io.write.mesh_groups import group_name, groups_of
from fem_strips.io.write.text import rows_as_text, text_file
from fem_strips.meshing.gathered_mesh import GatheredMesh
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.arrays.chunks import chunks

# Abaqus's names for the types of elements, by the dimension and the number of corners.
_ELEMENT_TYPES = {(2, 3): "CPS3", (3, 4): "C3D4", (3, 8): "C3D8"}
# CalculiX reads 20 characters of a number, which leaves room for 14 digits.
_NODE_LINE = "%d, %.14g, %.14g, %.14g\n"
# The numbers on each line of a set. Both solvers take at most 16.
_MEMBERS_PER_LINE = 10


def write_inp(path: Path, whole: GatheredMesh) -> None:
    """Write the cells as elements, and the tagged facets as sets of nodes.

    As elements, the facets would need a material.
    """
    cells = whole.cells
    facets = whole.facets
    cell_count, corner_count = cells.corners.shape
    node_numbers = 1 + np.arange(len(whole.points))
    cell_numbers = 1 + np.arange(cell_count)

    with text_file(path) as file:
        file.write("*Heading\n fem_strips\n*NODE\n")
        file.writelines(rows_as_text(_NODE_LINE, [node_numbers, *whole.points.T]))

        file.write(f"*ELEMENT, type={_ELEMENT_TYPES[whole.dimension, corner_count]}\n")
        element_line = "%d" + ", %d" * corner_count + "\n"
        file.writelines(rows_as_text(element_line, [cell_numbers, *(1 + cells.corners.T)]))

        for kind, values in cells.tags.items():
            for value, rows in groups_of(values):
                name = group_name(kind, value, whole.dimension)
                _write_set(file, "ELSET", name, cell_numbers[rows])

        for kind, values in facets.tags.items():
            for value, rows in groups_of(values):
                name = group_name(kind, value, whole.dimension)
                _write_set(file, "NSET", name, node_numbers[np.unique(facets.corners[rows])])


def _write_set(file: TextIO, keyword: str, name: str, members: Ints) -> None:
    """Write a named set of the numbers of elements or of nodes."""
    file.write(f"*{keyword},{keyword}={name}\n")
    for line in chunks(len(members), _MEMBERS_PER_LINE):
        file.write(", ".join(map(str, members[line].tolist())) + "\n")

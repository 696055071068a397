"""Writes the closed surfaces of a gathered solid's regions in the text form of STL."""

from pathlib import Path

import numpy as np

from fem_strips.io.write.mesh_groups import group_name, groups_of
from fem_strips.io.write.text import rows_as_text, text_file
from fem_strips.meshing.closed_surfaces import closed_surfaces
from fem_strips.meshing.gathered_mesh import GatheredMesh
from fem_strips.meshing.tag_values import INTERFACE

# Nine digits give a number of single precision exactly.
_FACET = """\
facet normal %.6g %.6g %.6g
  outer loop
    vertex %.9g %.9g %.9g
    vertex %.9g %.9g %.9g
    vertex %.9g %.9g %.9g
  endloop
endfacet
"""


def write_stl(path: Path, whole: GatheredMesh) -> None:
    """Write a closed manifold round each region, divided into named solids.

    If regions share facets, each region is a solid. Otherwise the file is the skin of the mesh, and
    has a solid for each tag of facets, on which a flow solver can set its boundary conditions.
    """
    surfaces = closed_surfaces(whole)
    if (surfaces.facet_tags == INTERFACE).any():
        kind = "cell_tags"
        solid_of_triangle = surfaces.regions
    else:
        kind = "facet_tags"
        solid_of_triangle = surfaces.facet_tags

    normals = surfaces.unit_normals()
    with text_file(path) as file:
        for value, rows in groups_of(solid_of_triangle):
            name = group_name(kind, value, whole.dimension)
            corners = surfaces.points[surfaces.triangles[rows]]
            numbers = np.column_stack([normals[rows], corners.reshape(-1, 9)])
            file.write(f"solid {name}\n")
            file.writelines(rows_as_text(_FACET, list(numbers.T)))
            file.write(f"endsolid {name}\n")

"""The strokes that a user has drawn on a mesh, as cell tags, a Function or a UFL expression."""

from typing import Any

import numpy as np
from dolfinx import fem, mesh

from fem_strips.fem.cell_polynomials import CellField
from fem_strips.fem.compat import are_tags_of, owned_cells
from fem_strips.fem.expressions import mesh_of, nodal_copy
from fem_strips.runtime.arrays import Floats


def require_drawing_on(domain: mesh.Mesh, scribbles: Any) -> None:
    """Raise a ValueError unless the scribbles are cell tags or a scalar field on this mesh."""
    if isinstance(scribbles, mesh.MeshTags):
        if scribbles.dim != domain.topology.dim:
            raise ValueError("as tags, scribbles must be on the cells")
        if not are_tags_of(domain, scribbles):
            raise ValueError("the scribbles lie on another mesh than f")
        return
    if mesh_of(scribbles, "the scribbles").ufl_domain() is not domain.ufl_domain():
        raise ValueError("the scribbles lie on another mesh than f")
    if scribbles.ufl_shape:
        raise ValueError(
            f"the scribbles must be a scalar, but have the shape {scribbles.ufl_shape}"
        )


def drawn_at_corners(domain: mesh.Mesh, scribbles: Any) -> Floats:
    """Return the values of the scribbles at the (owned cells, corners). Collective."""
    if isinstance(scribbles, mesh.MeshTags):
        tags = scribbles
        scribbles = fem.Function(fem.functionspace(domain, ("DG", 0)))
        scribbles.x.array[scribbles.function_space.dofmap.list[tags.indices, 0]] = tags.values
    field = CellField.of(nodal_copy(scribbles, max_degree=1), all_cells=True)
    at_corners = field.f.at(field.reference_corners)[: owned_cells(domain), :, 0]
    return np.nan_to_num(at_corners)

"""The fields of a result as DOLFINx objects, and functions and tags made from plain arrays."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem, mesh

from fem_strips.runtime.arrays import Array, Bools, Floats


class Fields(NamedTuple):
    """The paper's three functions, all on one mesh, and the cells that strips cut."""

    f: fem.Function  # The data.
    u: fem.Function  # The smoothed data, of degree 1.
    v: fem.Function  # The diffusivity in DG0: κ on the cut cells, and 1 on the others.
    cell_tags: mesh.MeshTags  # 1 on the cut cells, and 0 on the others.

    @classmethod
    def of(
        cls, f: fem.Function, u: fem.Function, cell_space: fem.FunctionSpace, K: Bools, kappa: float
    ) -> "Fields":
        """Complete f and u with v and the cell tags. Collective.

        Args:
            f: The data.
            u: The smoothed data.
            cell_space: DG0 on their mesh.
            K: For each owned cell, whether a strip cuts it.
            kappa: The diffusivity of the cut cells, which is less than 1.
        """
        domain = cell_space.mesh
        v = _cell_function(cell_space, np.where(K, kappa, 1.0))
        v.name = "v"
        is_cut = _cell_values(v) < 1
        cell_tags = tags_of(domain, domain.topology.dim, is_cut, "cell_tags")
        return cls(f, u, v, cell_tags)

    def as_function(self, tags: mesh.MeshTags) -> fem.Function:
        """Turn `tags`, which must cover all local cells, into a DG0 function for viewers."""
        cell_space = self.v.function_space
        function = fem.Function(cell_space, name=tags.name)
        function.x.array[cell_space.dofmap.list[:, 0]] = tags.values
        return function

    @property
    def mesh(self) -> mesh.Mesh:
        """The mesh that all the fields share."""
        return self.u.function_space.mesh


def with_ghost_cells(cell_space: fem.FunctionSpace, values: Array) -> Array:
    """Append to the values of the owned cells those of the ghost cells. Collective.

    Args:
        cell_space: DG0 on the mesh.
        values: One for each owned cell. They travel as float64, which must hold them exactly.

    Returns:
        A value for each local cell, in the dtype of `values`.
    """
    function = _cell_function(cell_space, values)
    return _cell_values(function).astype(values.dtype, copy=False)


def coordinates_of(domain: mesh.Mesh) -> Floats:
    """Copy the (nodes, d) positions of a mesh's local nodes, so that they outlast its motion."""
    return np.array(domain.geometry.x[:, : domain.topology.dim])


def tags_of(
    domain: mesh.Mesh, dimension: int, values: Array, name: str, is_tagged: Bools | None = None
) -> mesh.MeshTags:
    """Make tags from a value for each local entity of this `dimension`, ghosts included.

    Unless `is_tagged` says otherwise, every cell gets a tag, and each facet whose value is not 0.
    """
    if is_tagged is None:
        is_tagged = (values != 0) | (dimension == domain.topology.dim)
    entities = np.flatnonzero(is_tagged).astype(np.int32)
    tags = mesh.meshtags(domain, dimension, entities, values[entities].astype(np.int32))
    tags.name = name
    vars(tags)["_domain"] = domain  # For `domain_of`: DOLFINx's tags know only the topology.
    return tags


def domain_of(tags: mesh.MeshTags) -> mesh.Mesh | None:
    """Return the mesh of tags that `tags_of` has made, or None for any other tags."""
    return vars(tags).get("_domain")


def _cell_function(cell_space: fem.FunctionSpace, values: Array) -> fem.Function:
    """Make a DG0 function from a value for each owned cell, and update its ghosts. Collective."""
    function = fem.Function(cell_space)
    owned_dofs = cell_space.dofmap.list[: len(values), 0]
    function.x.array[owned_dofs] = values
    function.x.scatter_forward()
    return function


def _cell_values(function: fem.Function) -> Array:
    """Return the value of a DG0 function on each local cell, in the order of the cells."""
    values: Array = function.x.array[function.function_space.dofmap.list[:, 0]]
    return values

"""The fields of a result, on a mesh."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem, mesh

from fem_strips.runtime.arrays import Array, Bools


class Fields(NamedTuple):
    f: fem.Function
    u: fem.Function
    v: fem.Function
    cell_tags: mesh.MeshTags

    @classmethod
    def of(
        cls, f: fem.Function, u: fem.Function, cell_space: fem.FunctionSpace, K: Bools, kappa: float
    ) -> "Fields":
        """With v in the DG0 `cell_space`, and the tags, from K on the owned cells. Collective."""
        domain, v = cell_space.mesh, fem.Function(cell_space, name="v")
        dofs = v.function_space.dofmap.list[:, 0]
        v.x.array[dofs[: len(K)]] = np.where(K, kappa, 1.0)
        v.x.scatter_forward()
        return cls(f, u, v, tags_of(domain, domain.topology.dim, v.x.array[dofs] < 1, "cell_tags"))

    def as_function(self, tags: mesh.MeshTags) -> fem.Function:
        """For viewers, from `tags` on all local cells."""
        function = fem.Function(self.v.function_space, name=tags.name)
        function.x.array[function.function_space.dofmap.list[:, 0]] = tags.values
        return function

    @property
    def mesh(self) -> mesh.Mesh:
        return self.u.function_space.mesh


def tags_of(domain: mesh.Mesh, dimension: int, values: Array, name: str) -> mesh.MeshTags:
    """From a value for each local entity. Every cell gets a tag, but a facet none for 0."""
    entities = np.flatnonzero((values != 0) | (dimension == domain.topology.dim)).astype(np.int32)
    tags = mesh.meshtags(domain, dimension, entities, values[entities].astype(np.int32))
    tags.name, vars(tags)["_domain"] = name, domain
    return tags


def domain_of(tags: mesh.MeshTags) -> mesh.Mesh | None:
    """Only those from `tags_of` know it."""
    return vars(tags).get("_domain")

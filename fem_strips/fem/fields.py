"""The fields of a result, on a mesh."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem, mesh

from fem_strips.runtime.arrays import Bools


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
        marks = (v.x.array[dofs] < 1).astype(np.int32)
        tags = mesh.meshtags(
            domain, domain.topology.dim, np.arange(len(dofs), dtype=np.int32), marks
        )
        tags.name = "cell_tags"
        return cls(f, u, v, tags)

    @property
    def mesh(self) -> mesh.Mesh:
        return self.u.function_space.mesh

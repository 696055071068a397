"""A finished mesh, moved to the coordinates of a scanner or a map."""

import numpy as np

from fem_strips.fem.fields import tags_of
from fem_strips.grid.world import World
from fem_strips.meshing.tag_values import WALLS
from fem_strips.meshing.tagged_mesh import TaggedMesh


def moved(data: TaggedMesh, world: World | None) -> TaggedMesh:
    """In place. Each wall gets the tag of the side that it then faces."""
    if world is None:
        return data
    domain, old = data.mesh, data.facet_tags
    x = domain.geometry.x[:, : domain.geometry.dim]
    x[:] = world.points(x)
    renamed = np.concatenate([np.arange(WALLS), WALLS + world.walls, [WALLS + len(world.walls)]])
    values = np.zeros(old.indices.max(initial=-1) + 1, np.int32)
    values[old.indices] = renamed[old.values]
    return data._replace(facet_tags=tags_of(domain, old.dim, values, old.name))

"""The move of a finished mesh to the coordinates of a scanner or a map."""

import numpy as np

from fem_strips.fem.fields import tags_of
from fem_strips.grid.world import World
from fem_strips.meshing.tag_values import FIRST_BOX_SIDE, other_boundary_tag
from fem_strips.meshing.tagged_mesh import TaggedMesh


def move_to_world(tagged: TaggedMesh, world: World | None) -> TaggedMesh:
    """Move the nodes of a mesh to `world` in place, and return the mesh with new facet tags.

    The move may turn or mirror the bounding box, so each of its sides gets the tag of the direction
    that it then faces most nearly. Without a `world`, nothing changes.
    """
    if world is None:
        return tagged
    domain = tagged.mesh
    x = domain.geometry.x[:, : domain.geometry.dim]
    x[:] = world.points(x)

    inner_tags = np.arange(FIRST_BOX_SIDE)
    side_tags = FIRST_BOX_SIDE + world.side_permutation
    last_tag = other_boundary_tag(domain.topology.dim)
    new_tag_of_old = np.concatenate([inner_tags, side_tags, [last_tag]])

    old_tags = tagged.facet_tags
    values = np.zeros(old_tags.indices.max(initial=-1) + 1, np.int32)
    values[old_tags.indices] = new_tag_of_old[old_tags.values]
    return tagged._replace(facet_tags=tags_of(domain, old_tags.dim, values, old_tags.name))

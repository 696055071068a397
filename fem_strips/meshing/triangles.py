"""A mesh of triangles, by gmsh, whose facets follow the borders of regions and open curves."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from fem_strips.geometry.regions.graph import pair_keys, triangle_areas
from fem_strips.geometry.regions.region_map import INTERFACE, OPEN_CURVE, RegionMap, rim_tags
from fem_strips.meshing.angles import widened
from fem_strips.meshing.gmsh_model import own_model
from fem_strips.meshing.outline import CRACK, Outline, outline_of
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.costs import phase
from fem_strips.runtime.memory import format_bytes, process_memory
from fem_strips.runtime.union_find import components

DEFAULT_SIZE = 6.0  # In units.
BYTES_PER_TRIANGLE = 900  # A little above the peak that benchmarks/regions.py measures.


class Triangles(NamedTuple):
    points: Floats
    cells: Ints
    labels: Ints
    facets: Ints  # The pairs of points that have a tag.
    facet_tags: Ints


def checked_size(size: Any, unit: float, extent: Floats) -> float:
    """Refuses one that is no length, or for which a box of this `extent` cannot be meshed."""
    size = DEFAULT_SIZE * unit if size is None else size
    if isinstance(size, bool) or not isinstance(size, Real) or not 0 < float(size) < math.inf:
        raise ValueError(f"size must be positive and finite, not {size!r}")
    count = math.prod(float(side) / float(size) for side in extent) * 4 / math.sqrt(3)
    if count * BYTES_PER_TRIANGLE > (room := process_memory()):
        raise ValueError(
            f"a mesh of size {size:g} has about {count:.2g} triangles and needs about "
            f"{format_bytes(count * BYTES_PER_TRIANGLE)} of memory, but {format_bytes(room)} is "
            "available: choose a larger size"
        )
    return float(size)


@phase("meshing")
def triangles_of(regions: RegionMap, size: float) -> Triangles:
    if regions.region_count == 0:
        raise ValueError("there is nothing to mesh, since all data are missing")
    size = min(size, float(np.ptp(regions.points, axis=0).max()))
    outline = outline_of(regions, size)
    points, cells, fixed = _generated(outline, size)

    # The outline has moved a little, so each of its faces takes the label that most of it has.
    keys = pair_keys(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))
    order = np.argsort(keys, kind="stable")
    twice = np.flatnonzero(keys[order[:-1]] == keys[order[1:]])
    neighbours, keys = np.column_stack([order[twice], order[twice + 1]]) // 3, keys[order[twice]]
    at = np.searchsorted(keys, pair_keys(fixed)).clip(max=len(keys) - 1)
    if not np.array_equal(keys[at], pair_keys(fixed)):
        raise RuntimeError("gmsh left a curve out of the mesh: try another size")
    face = components(len(cells), np.delete(neighbours, at, axis=0))
    found = regions.labels_at(points[cells].mean(axis=1)).clip(0)
    votes = coo_array((triangle_areas(points[cells]), (face, found))).tocsr()
    labels = np.asarray(votes.argmax(axis=1)).ravel()[face].astype(np.int32)

    left, right = labels[neighbours[at]].T
    tags = np.where(left != right, INTERFACE, OPEN_CURVE * (outline.kinds == CRACK) * (left > 0))
    on_rim = (left > 0) != (right > 0)
    box = regions.points.min(axis=0), regions.points.max(axis=0)
    tags[on_rim] = rim_tags(points[fixed[on_rim]], *box)
    points = widened(points, cells[labels > 0], fixed)
    used, cells = np.unique(cells[labels > 0], return_inverse=True)
    facets = np.searchsorted(used, fixed[tags > 0])
    return Triangles(points[used], cells.reshape(-1, 3), labels[labels > 0], facets, tags[tags > 0])


def _generated(outline: Outline, size: float) -> tuple[Floats, Ints, Ints]:
    """The points and the triangles of a box round the outline, and the outline's edges among them.

    The outline is one curve, embedded in the box, so it may have any forks, holes and loose ends.
    """
    origin = outline.points.min(axis=0)
    inner = (outline.points - origin) / size
    right, top = inner.max(axis=0) + 1
    with own_model() as model:
        geo, mesh = model.geo, model.mesh
        corners = [
            geo.addPoint(x, y, 0) for x, y in ((-1, -1), (right, -1), (right, top), (-1, top))
        ]
        loop = geo.addCurveLoop([geo.addLine(corners[k - 1], corners[k]) for k in range(4)])
        box = geo.addPlaneSurface([loop])
        geo.synchronize()
        curve = model.addDiscreteEntity(1)
        mesh.addNodes(1, curve, 1 + np.arange(len(inner)), np.pad(inner, ((0, 0), (0, 1))).ravel())
        mesh.addElementsByType(curve, 1, [], 1 + outline.edges.ravel())
        mesh.embed(1, [curve], 2, box)
        try:
            mesh.generate(2)
        except Exception as error:  # gmsh raises no narrower kind.
            raise RuntimeError(f"gmsh could not make the mesh: {error}") from error
        numbers, coordinates, _ = mesh.getNodes()
        cells, fixed = mesh.getElementsByType(2)[1], mesh.getElementsByType(1, curve)[1]
    rows = np.empty(int(numbers.max()) + 1, np.int64)
    rows[numbers] = np.arange(len(numbers))
    points, fixed = origin + size * coordinates.reshape(-1, 3)[:, :2], rows[fixed].reshape(-1, 2)
    points[fixed] = outline.points[outline.edges]  # Exactly.
    return points, rows[cells].reshape(-1, 3), fixed

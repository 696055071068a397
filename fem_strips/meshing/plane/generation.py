"""gmsh's triangles round an outline."""

import numpy as np

from fem_strips.geometry.edge_lists import divide_edges, pair_keys
from fem_strips.meshing.gmsh_model import own_model
from fem_strips.meshing.plane.angles import SIDES
from fem_strips.meshing.plane.grading import GROWTH
from fem_strips.meshing.plane.outline import Outline
from fem_strips.meshing.plane.room import triangle_count
from fem_strips.regions.polygons import crossing_sums
from fem_strips.runtime.arrays import Floats, Ints

CELLS_IN_A_BAND, NARROWEST_BAND, OVERLAP = 20_000, 25, 3  # The last two are in `max_size`.
# All that a user's own settings could change in our mesh. Its lengths are counted in `max_size`.
_OPTIONS = {
    "Geometry.Tolerance": 1e-8,
    "Geometry.ScalingFactor": 1,
    "Mesh.Algorithm": 5,  # Delaunay. The frontal method slows down more as the mesh grows.
    "Mesh.ElementOrder": 1,
    "Mesh.MeshOnlyEmpty": 0,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,  # It would spread the small sizes over whole regions.
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMax": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.RandomFactor": 1e-12,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Smoothing": 2,
    "Mesh.SubdivisionAlgorithm": 0,
}


def generated(outline: Outline, max_size: float) -> tuple[Floats, Ints]:
    """The points, which start with the outline's, and the triangles of a frame round it.

    gmsh takes twenty times as long for ten times the cells, so it gets one band at a time. The
    `shore` runs round what is still to do, along the sides of the cells that are done.
    """
    origin = outline.points.min(axis=0)
    points: Floats = (outline.points - origin) / max_size
    extent, edges, parts = points.max(axis=0), outline.edges, []
    frame = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * (extent + 2) - 1
    ring = len(points) + np.array([(0, 1), (1, 2), (2, 3), (3, 0)])
    points, shore, _ = divide_edges(
        np.concatenate([points, frame]), ring, np.tile(extent + 2, 2).astype(int)
    )
    axis, expected = extent.argmax(), triangle_count(extent, len(edges))
    bands = max(int(min(expected / CELLS_IN_A_BAND, extent[axis] / NARROWEST_BAND)), 1)
    for cut in *(extent[axis] * np.arange(1, bands) / bands), np.inf:
        given = np.concatenate([edges, shore])
        added, cells = _filled(points, given[points[given, axis].min(axis=1) < cut + OVERLAP])
        points = np.concatenate([points, added])
        middles = points[cells].mean(axis=1)
        is_to_do = crossing_sums(points[shore], np.ones(len(shore), int), middles) % 2 == 1
        parts.append(cells[is_to_do & (middles[:, axis] < cut)])
        sides = np.concatenate([shore, parts[-1][:, SIDES].reshape(-1, 2)])
        keys, first, copies = np.unique(pair_keys(sides), return_index=True, return_counts=True)
        shore, edges = sides[first[copies == 1]], edges[~np.isin(pair_keys(edges), keys)]
    if len(shore) or len(edges):
        raise RuntimeError("gmsh left a curve out of the mesh: try another size")
    points = origin + max_size * points
    points[: len(outline.points)] = outline.points  # Exactly.
    return points, np.concatenate(parts)


def _filled(points: Floats, edges: Ints) -> tuple[Floats, Ints]:
    """The further points, and the triangles, of a box round these edges.

    They are one curve, embedded in the box, so they may have any forks, holes and loose ends.
    """
    used, edges = np.unique(edges, return_inverse=True)
    (left, bottom), (right, top) = points[used].min(axis=0) - 1, points[used].max(axis=0) + 1
    with own_model(_OPTIONS) as model:
        geo, mesh = model.geo, model.mesh
        places = (left, bottom), (right, bottom), (right, top), (left, top)
        corners = [geo.addPoint(x, y, 0) for x, y in places]
        loop = geo.addCurveLoop([geo.addLine(corners[k - 1], corners[k]) for k in range(4)])
        box = geo.addPlaneSurface([loop])
        geo.synchronize()
        curve = model.addDiscreteEntity(1)
        mesh.addNodes(
            1, curve, 1 + np.arange(len(used)), np.pad(points[used], ((0, 0), (0, 1))).ravel()
        )
        mesh.addElementsByType(curve, 1, [], 1 + edges.ravel())
        mesh.embed(1, [curve], 2, box)
        sizes = mesh.field.add("Extend")
        mesh.field.setNumbers(sizes, "CurvesList", [curve])
        for name, value in ("DistMax", 1 / GROWTH), ("SizeMax", 1), ("Power", 1):
            mesh.field.setNumber(sizes, name, value)
        mesh.field.setAsBackgroundMesh(sizes)
        try:
            mesh.generate(2)
        except Exception as error:  # gmsh raises no narrower kind.
            raise RuntimeError(f"gmsh could not make the mesh: {error}") from error
        numbers, coordinates, _ = mesh.getNodes()
        cells, fixed = mesh.getElementsByType(2)[1], mesh.getElementsByType(1, curve)[1]
    is_added, rows = ~np.isin(numbers, fixed), np.empty(int(numbers.max()) + 1, np.int64)
    rows[fixed], rows[numbers[is_added]] = (
        used[edges.ravel()],
        len(points) + np.arange(is_added.sum()),
    )
    return coordinates.reshape(-1, 3)[is_added, :2], rows[cells].reshape(-1, 3)

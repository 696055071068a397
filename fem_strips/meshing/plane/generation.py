"""gmsh's triangles round an outline."""

import numpy as np

from fem_strips.meshing.gmsh_model import own_model
from fem_strips.meshing.plane.grading import GROWTH
from fem_strips.meshing.plane.outline import Outline
from fem_strips.runtime.arrays import Floats, Ints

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


def generated(outline: Outline, max_size: float) -> tuple[Floats, Ints, Ints]:
    """The points and the triangles of a box round the outline, and the outline's edges among them.

    The outline is one curve, embedded in the box, so it may have any forks, holes and loose ends.
    """
    origin = outline.points.min(axis=0)
    inner = (outline.points - origin) / max_size
    right, top = inner.max(axis=0) + 1
    with own_model(_OPTIONS) as model:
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
    rows = np.empty(int(numbers.max()) + 1, np.int64)
    rows[numbers] = np.arange(len(numbers))
    points, fixed = (
        origin + max_size * coordinates.reshape(-1, 3)[:, :2],
        rows[fixed].reshape(-1, 2),
    )
    points[fixed] = outline.points[outline.edges]  # Exactly.
    return points, rows[cells].reshape(-1, 3), fixed

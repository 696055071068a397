"""The constrained Delaunay triangulation of a frame round an outline, by gmsh.

The outline comes from `grading`, and each of its edges becomes a side of two triangles. gmsh takes
twenty times as long for ten times the cells, so a large frame is meshed one band at a time. Inside
this module, lengths count in multiples of the largest cell size.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from fem_strips.geometry.edge_lists import divide_edges, pair_keys
from fem_strips.meshing.gmsh_model import require_gmsh, temporary_gmsh_model
from fem_strips.meshing.plane.graded_sizes import GROWTH_RATE, GradedSizes, PlaneSizes
from fem_strips.meshing.plane.memory import estimate_triangle_count
from fem_strips.meshing.plane.outline import Outline, are_enclosed
from fem_strips.meshing.plane.triangles import sides_of, unpaired
from fem_strips.runtime.arrays import Floats, Ints

CELLS_PER_BAND = 20_000
# The least width of a band, in the largest cells.
MIN_BAND_WIDTH = 25
# gmsh also gets the edges that begin so far beyond a band, since its last cells reach out of it.
BAND_OVERLAP = 3

# gmsh's numbers for the types of elements.
_GMSH_LINE = 1
_GMSH_TRIANGLE = 2
# All options by which a user's own settings could change our mesh.
_GMSH_OPTIONS = {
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
    "Mesh.OldInitialDelaunay2D": 0,
    "Mesh.RandomFactor": 1e-12,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Smoothing": 2,
    "Mesh.SmoothRatio": 1.8,
    "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.ToleranceReferenceElement": 1e-6,
}

# Covers a box with squares, and gives for each a row of gmsh's list data: the x, the y and the z of
# its four corners, and the size at each.
type _Background = Callable[[Floats], Floats]


def triangulate(outline: Outline, sizes: PlaneSizes) -> tuple[Floats, Ints]:
    """Fill a rectangle round the outline with triangles, which grow from its edges to the `sizes`.

    Returns:
        The points, which begin with those of the outline, and the (n, 3) anticlockwise cells.

    Raises:
        RuntimeError: If gmsh fails, or leaves out an edge.
    """
    low, high = outline.box
    max_size = min(sizes.largest, float((high - low).max()))
    if sizes.graded is None:
        background = None
        relative_area = float(np.prod((high - low) / max_size))
    else:
        background = partial(_background_squares, sizes.graded, low, max_size)
        relative_area = sizes.relative_area
    cell_count = estimate_triangle_count(relative_area, len(outline.edges))
    scaled = (outline.points - low) / max_size
    points, cells = _triangulate_in_bands(scaled, outline.edges, cell_count, background)
    points = low + max_size * points
    points[: len(outline.points)] = outline.points  # Without the rounding errors of the scaling.
    return points, cells


def _background_squares(graded: GradedSizes, origin: Floats, unit: float, box: Floats) -> Floats:
    """Act as a `_Background`, in coordinates that begin at `origin` and count in this `unit`."""
    rows = []
    for squares, sizes in graded.on_squares(origin + unit * box):
        x, y = (squares.corners - origin).transpose(2, 0, 1)
        rows.append(np.hstack([x, y, np.zeros_like(x), sizes[:, None].repeat(4, axis=1)]))
    scaled: Floats = np.concatenate(rows) / unit
    return scaled


def _triangulate_in_bands(
    points: Floats, edges: Ints, cell_count: float, background: _Background | None
) -> tuple[Floats, Ints]:
    """Triangulate a rectangular frame round edges whose bounding box begins at the origin.

    Lengths count in multiples of the largest cell size. gmsh is slow on large meshes, so it gets
    one band across the longer axis at a time. The `cell_count` is an estimate for all of them.

    A closed `front` runs round the part that is still to do. It starts as the frame, and advances
    along the sides of the cells that are done, so that each band fits the one before it.
    """
    extent = points.max(axis=0)
    axis = extent.argmax()
    band_ends = _band_ends(extent[axis], cell_count)
    points, front = _add_frame(points, extent)

    bands = []
    for band_end in band_ends:
        constraints = np.concatenate([edges, front])
        is_near = points[constraints, axis].min(axis=1) < band_end + BAND_OVERLAP
        new_points, cells = _run_gmsh(points, constraints[is_near], background)
        points = np.concatenate([points, new_points])

        midpoints = points[cells].mean(axis=1)
        is_inside_front = are_enclosed(midpoints, points[front])
        band = cells[is_inside_front & (midpoints[:, axis] < band_end)]
        bands.append(band)

        sides = np.concatenate([front, sides_of(band)])
        front = unpaired(sides)
        edges = edges[~np.isin(pair_keys(edges), pair_keys(sides))]
    if len(front) or len(edges):
        raise RuntimeError("gmsh left a curve out of the mesh: try another size")
    return points, np.concatenate(bands)


def _band_ends(length: float, cell_count: float) -> Floats:
    """Divide a length with so many cells into equal bands, of which the last ends at infinity."""
    count = max(int(min(cell_count / CELLS_PER_BAND, length / MIN_BAND_WIDTH)), 1)
    return np.append(length * np.arange(1, count) / count, np.inf)


def _add_frame(points: Floats, extent: Floats) -> tuple[Floats, Ints]:
    """Add a rectangle at the distance 1 round the box from the origin to `extent`.

    Returns:
        The old points followed by those of the rectangle, and its edges, which are about 1 long.
    """
    frame_extent = extent + 2
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * frame_extent - 1
    sides = len(points) + np.array([(0, 1), (1, 2), (2, 3), (3, 0)])
    parts = np.tile(frame_extent, 2).astype(int)
    frame = divide_edges(np.concatenate([points, corners]), sides, parts)
    return frame.points, frame.edges


def _run_gmsh(points: Floats, edges: Ints, background: _Background | None) -> tuple[Floats, Ints]:
    """Have gmsh triangulate a rectangle round these edges.

    They are one curve that is embedded in the rectangle, so they may have any forks, loops and
    loose ends.

    Returns:
        The points that gmsh has added, and the cells as rows of `points` followed by those.
    """
    used, compact_edges = np.unique(edges, return_inverse=True)
    used_points = points[used]
    box = np.array([used_points.min(axis=0) - 1, used_points.max(axis=0) + 1])
    with temporary_gmsh_model(_GMSH_OPTIONS) as model, ExitStack() as views:
        surface = _add_rectangle(model, *box)
        curve = _embed_curve(model, surface, used_points, compact_edges)
        sizes = _sizes_grown_from(model, curve)
        if background is not None:
            view = views.enter_context(_temporary_view(background(box)))
            sizes = _limited_by_view(model, sizes, view)
        model.mesh.field.setAsBackgroundMesh(sizes)
        try:
            model.mesh.generate(2)
        except Exception as error:  # gmsh raises no narrower kind.
            raise RuntimeError(f"gmsh could not make the mesh: {error}") from error
        node_tags, coordinates, _ = model.mesh.getNodes()
        _, cell_node_tags = model.mesh.getElementsByType(_GMSH_TRIANGLE)
        _, edge_node_tags = model.mesh.getElementsByType(_GMSH_LINE, curve)

    # gmsh may renumber the nodes, but it keeps the edges in their order.
    is_new = ~np.isin(node_tags, edge_node_tags)
    point_of_tag = np.empty(int(node_tags.max()) + 1, np.int64)
    point_of_tag[edge_node_tags] = edges.ravel()
    point_of_tag[node_tags[is_new]] = len(points) + np.arange(is_new.sum())
    new_points = coordinates.reshape(-1, 3)[is_new, :2]
    return new_points, point_of_tag[cell_node_tags].reshape(-1, 3)


def _add_rectangle(model: Any, low: Floats, high: Floats) -> int:
    """Add the surface between these two corners to gmsh's model, and return its tag."""
    left, bottom = low
    right, top = high
    positions = [(left, bottom), (right, bottom), (right, top), (left, top)]
    corners = [model.geo.addPoint(x, y, 0) for x, y in positions]
    lines = [model.geo.addLine(corners[k - 1], corners[k]) for k in range(4)]
    surface: int = model.geo.addPlaneSurface([model.geo.addCurveLoop(lines)])
    model.geo.synchronize()
    return surface


def _embed_curve(model: Any, surface: int, points: Floats, edges: Ints) -> int:
    """Embed the edges in a surface as one curve that is already meshed, and return its tag."""
    curve: int = model.addDiscreteEntity(1)
    node_tags = 1 + np.arange(len(points))  # gmsh counts from 1.
    coordinates = np.pad(points, ((0, 0), (0, 1)))
    model.mesh.addNodes(1, curve, node_tags, coordinates.ravel())
    model.mesh.addElementsByType(curve, _GMSH_LINE, [], node_tags[edges.ravel()])
    model.mesh.embed(1, [curve], 2, surface)
    return curve


def _sizes_grown_from(model: Any, curve: int) -> int:
    """Add a field of sizes that grow linearly, from that of a curve's edges up to 1."""
    fields = model.mesh.field
    sizes: int = fields.add("Extend")
    fields.setNumbers(sizes, "CurvesList", [curve])
    fields.setNumber(sizes, "DistMax", 1 / GROWTH_RATE)
    fields.setNumber(sizes, "SizeMax", 1)
    fields.setNumber(sizes, "Power", 1)
    return sizes


def _limited_by_view(model: Any, sizes: int, view: int) -> int:
    """Add a field with the lesser of the field `sizes` and the values of a `view`."""
    fields = model.mesh.field
    from_view = fields.add("PostView")
    fields.setNumber(from_view, "ViewTag", view)
    least: int = fields.add("Min")
    fields.setNumbers(least, "FieldsList", [sizes, from_view])
    return least


@contextmanager
def _temporary_view(squares: Floats) -> Iterator[int]:
    """Give the tag of a view with the rows of a `_Background`. A view would outlast its model."""
    views = require_gmsh().view
    view = views.add("sizes")
    try:
        views.addListData(view, "SQ", len(squares), squares.ravel())  # Scalars on quadrangles.
        yield view
    finally:
        views.remove(view)

"""The steps from a map of regions to triangles and their tags, on one rank."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from fem_strips.geometry.edge_lists import pair_keys, triangle_areas
from fem_strips.meshing.cautions import hanging_loose, too_small
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.plane import periodic
from fem_strips.meshing.plane.angles import SIDES, widened
from fem_strips.meshing.plane.generation import generated
from fem_strips.meshing.plane.grading import graded
from fem_strips.meshing.plane.mending import mended, meshable
from fem_strips.meshing.plane.outline import CRACK, SLIT, Outline
from fem_strips.meshing.plane.room import require_room
from fem_strips.meshing.plane.tracing import traced
from fem_strips.meshing.tag_values import INTERFACE, OPEN_CURVE, outer_tags
from fem_strips.regions.borders import Borders
from fem_strips.regions.polygons import labels_at, region_count
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components
from fem_strips.runtime.costs import phase

SHORTEST = 0.5  # In units or mesh sizes, whichever is less: a shorter edge becomes a point.
ROUNDS = 8
NO_CRACK = (
    'split found no crack to open; feature="bright" or "dark" finds those of a damage field or a '
    "picture"
)


class Drawing(NamedTuple):
    """What is to be meshed."""

    regions: Borders
    phases: PhaseMap | None
    all_are_cracks: bool  # Also the curves that part two regions.
    kept: Floats = np.empty((0, 2))  # Points of the rim that must be nodes.


class Triangles(NamedTuple):
    points: Floats
    cells: Ints
    labels: Ints
    side_tags: Ints  # (cells, 3), for the `SIDES`.
    loose_pieces: int = 0
    cautions: tuple[str, ...] = ()

    def among(self, kept: Bools) -> "Triangles":
        used, cells = np.unique(self.cells[kept], return_inverse=True)
        rest = cells.reshape(-1, 3), self.labels[kept], self.side_tags[kept]
        return Triangles(self.points[used], *rest, self.loose_pieces, self.cautions)

    @property
    def sides(self) -> Ints:
        return self.cells[:, SIDES].reshape(-1, 2)


@phase("meshing")
def triangles_of(drawing: Drawing, wishes: MeshOptions) -> Triangles:
    regions, phases = drawing.regions, drawing.phases
    if region_count(regions) == 0:
        raise ValueError("there is nothing to mesh, since all data are missing")
    is_wanted = wishes.wanted(region_count(regions), phases)
    outline = _outline(drawing, wishes, is_wanted)
    longest = min(wishes.max_size, float(np.ptp(outline.points, axis=0).max()))
    (points, cells), fixed = generated(outline, longest), outline.edges

    # Side k belongs to the cell k // 3.
    joined, at = _shared_sides(cells, fixed)
    labels = _labels(points, cells, np.delete(joined, at, axis=0) // 3, regions, is_wanted)
    points, cells, labels = widened(points, cells, labels, fixed)
    joined, at = _shared_sides(cells, fixed)
    box = np.array([regions.points.min(axis=0), regions.points.max(axis=0)])
    tags, is_cut = _tags(outline, labels[joined[at] // 3], box, wishes.split)
    side_tags = np.zeros(cells.shape, np.int32)
    side_tags.flat[joined[at]] = tags[:, None].repeat(2, axis=1)
    found = Triangles(points, cells, labels, side_tags)
    joined = np.delete(joined, at[is_cut], axis=0)
    joined = joined[labels[joined // 3].all(axis=1)]
    found = _cut_open(found, joined) if is_cut.any() else found

    lost = np.flatnonzero(is_wanted & (np.bincount(labels, minlength=len(is_wanted)) == 0))
    if not labels.any():
        raise ValueError("no cell is left, since what is to be meshed is smaller than a pixel")
    words = too_small(lost, int(is_wanted.sum()), "have no cell") * (phases is not None)
    words += [NO_CRACK] * (wishes.split and OPEN_CURVE not in tags)
    if wishes.periodic:  # Pieces also hang together through the walls.
        rim = np.flatnonzero((side_tags > OPEN_CURVE) & (labels[:, None] > 0))
        joined = np.concatenate(
            [joined, rim[periodic.partners(found.points, found.sides[rim], box)]]
        )
    piece = components(len(cells), joined // 3)
    sizes = np.bincount(piece, triangle_areas(points[cells]) * (labels > 0))
    if not wishes.drop_loose and (wishes.only or wishes.split):
        words += hanging_loose(sizes[sizes > 0], "area")
    found = found.among(piece == sizes.argmax() if wishes.drop_loose else labels > 0)
    if wishes.periodic:
        rim = np.flatnonzero(found.side_tags > OPEN_CURVE)
        inside = found.labels[rim // 3]
        words += periodic.mismatch(
            found.points, found.sides[rim], inside, box, phases and phases.at
        )
    return found._replace(loose_pieces=int(np.count_nonzero(sizes)) - 1, cautions=tuple(words))


def _outline(drawing: Drawing, wishes: MeshOptions, is_wanted: Bools) -> Outline:
    """Facets that do not cross, and are shorter near small details."""
    regions, extent = drawing.regions, np.ptp(drawing.regions.points, axis=0)
    shortest = SHORTEST * min(regions.unit, wishes.size)
    all_are_cracks = drawing.all_are_cracks and wishes.split
    outline = traced(regions, wishes.size, is_wanted, all_are_cracks, drawing.kept)
    require_room(extent, wishes, float(outline.lengths[outline.kinds < SLIT].sum()) / wishes.size)
    if wishes.periodic:
        periodic.require_opposite_walls(outline)
    for _ in range(ROUNDS):
        before, outline = outline, mended(outline, shortest)
        if wishes.periodic:
            outline = periodic.with_ends_paired(outline, regions.unit)
        if outline is before:
            break
    matched = periodic.mirrored if wishes.periodic else lambda same: same
    outline = graded(meshable(outline, shortest), wishes, shortest / 2, matched)
    require_room(extent, wishes, len(outline.edges))
    return outline


def _shared_sides(cells: Ints, fixed: Ints) -> tuple[Ints, Ints]:
    """The pairs of sides that coincide, and the pair at each `fixed` edge."""
    keys = pair_keys(cells[:, SIDES].reshape(-1, 2))
    order = np.argsort(keys, kind="stable")
    twice = np.flatnonzero(keys[order[:-1]] == keys[order[1:]])
    at = np.searchsorted(keys[order[twice]], pair_keys(fixed))
    return np.column_stack([order[twice], order[twice + 1]]), at


def _labels(
    points: Floats, cells: Ints, neighbours: Ints, regions: Borders, is_wanted: Bools
) -> Ints:
    """The outline has moved a little, so each of its faces takes the label that most of it has."""
    face, corners = components(len(cells), neighbours), points[cells]
    found = labels_at(regions, corners.mean(axis=1)).clip(0, region_count(regions))
    votes = coo_array((triangle_areas(corners), (face, found * is_wanted[found]))).tocsr()
    labels: Array = np.asarray(votes.argmax(axis=1)).ravel()[face]
    return labels.astype(np.int32)


def _tags(outline: Outline, labels: Ints, box: Floats, splits: bool) -> tuple[Ints, Bools]:
    """For the edges with these `labels` at their sides: the tags, and which are to be cut open."""
    (left, right), kinds = labels.T, outline.kinds
    is_inner = labels.all(axis=1)
    is_crack, is_slit = is_inner & (kinds == CRACK), is_inner & (kinds >= SLIT)
    tags = np.where(is_crack & ((left == right) | splits), OPEN_CURVE, INTERFACE * (left != right))
    on_rim = ((left > 0) != (right > 0)) | is_slit
    tags[on_rim] = outer_tags(outline.points[outline.edges[on_rim]], *box)
    return tags, is_slit | is_crack & splits


def _cut_open(mesh: Triangles, joined: Ints) -> Triangles:
    """A node gets a copy for each fan of cells round it that the `joined` sides hold together."""
    corners = np.stack([joined, joined - joined % 3 + (joined + 1) % 3], axis=2)
    nodes = mesh.cells.ravel()
    is_turned = nodes[corners[:, 0, 0]] != nodes[corners[:, 1, 0]]
    corners[is_turned, 1] = corners[is_turned, 1, ::-1]
    copies = components(len(nodes), corners.transpose(0, 2, 1).reshape(-1, 2))
    points = np.empty((copies.max() + 1, 2))
    points[copies] = mesh.points[nodes]
    return mesh._replace(points=points, cells=copies.reshape(-1, 3))

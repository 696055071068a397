"""The steps from the borders of regions to triangles and their tags, all on one rank.

The borders come from `meshing.from_regions`. The package's docstring lists the steps.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import triangle_areas
from fem_strips.meshing.loose_pieces import MeshComponents, kept_components
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.periodic_contacts import SideFacets
from fem_strips.meshing.plane import periodic
from fem_strips.meshing.plane.angles import widen_narrow_angles
from fem_strips.meshing.plane.graded_sizes import PlaneSizes
from fem_strips.meshing.plane.grading import divide_into_facets
from fem_strips.meshing.plane.memory import require_memory_for_area
from fem_strips.meshing.plane.outline import Outline
from fem_strips.meshing.plane.periodic_warnings import mismatch_warnings
from fem_strips.meshing.plane.repairs import join_crossings, repair_once
from fem_strips.meshing.plane.size_sampling import plane_sizes
from fem_strips.meshing.plane.tagging import TaggedSides, label_cells, tag_sides
from fem_strips.meshing.plane.tracing import trace_outline
from fem_strips.meshing.plane.triangles import Triangles, cell_of, sides_of
from fem_strips.meshing.plane.triangulation import triangulate
from fem_strips.meshing.tag_values import ON_CRACK, are_box_sides
from fem_strips.regions.borders import Borders
from fem_strips.regions.polygons import region_count
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components
from fem_strips.runtime.costs import timed

# A shorter edge of the outline becomes a point, unless that would change the topology. The length
# is in pixels or mesh sizes, whichever is less.
MIN_EDGE_LENGTH = 0.5
MAX_REPAIR_ROUNDS = 30
NO_CRACK_WARNING = (
    'split found no crack to open; feature="bright" or "dark" finds those of a damage field or a '
    "picture"
)
NOT_BROKEN_WARNING = (
    "split found no crack to open, since the damage stays below 0.8; if broken material has "
    "another value than 1, give a value_range"
)


class PlaneRegions(NamedTuple):
    """The regions that are to be meshed.

    Attributes:
        borders: Their whole borders, in the coordinates that the mesh is to have.
        table: A row for each, also for those that `min_region` has joined to others.
        all_are_cracks: Whether the option `split` also opens the curves between two regions.
        required_points: (n, 2) positions of points on the outer boundary that must become nodes.
        is_intact: Marks the elements of the borders that `split` must leave shut, if any.
    """

    borders: Borders
    table: RegionTable
    all_are_cracks: bool
    required_points: Floats = np.empty((0, 2))
    is_intact: Bools | None = None


class SerialMesh(NamedTuple):
    """A finished mesh, as arrays on one rank."""

    triangles: Triangles
    side_tags: Ints  # (cells, 3) facet tags, or 0 for a side that has none.
    loose_pieces: int = 0  # The loose connected components, dropped or not.
    warnings: tuple[str, ...] = ()

    @classmethod
    def empty(cls) -> "SerialMesh":
        """Make a mesh without cells, whose arrays have the right widths and types for MPI."""
        no_cells = np.empty((0, 3), np.int32)
        triangles = Triangles(np.empty((0, 2)), no_cells, labels=np.empty(0, np.int32))
        return cls(triangles, side_tags=no_cells)


@timed("meshing")
def make_serial_mesh(plane_regions: PlaneRegions, options: MeshOptions) -> SerialMesh:
    """Mesh the wanted regions with triangles whose sides follow the borders.

    Raises:
        ValueError: If there is nothing to mesh, if the options do not suit the regions, or if the
            mesh cannot fit in memory.
    """
    borders = plane_regions.borders
    if region_count(borders) == 0:
        raise ValueError("there is nothing to mesh, since all data are missing")
    phases = plane_regions.table.phase_map
    is_wanted = options.wanted_labels(plane_regions.table)
    box = np.array([borders.points.min(axis=0), borders.points.max(axis=0)])

    sizes = plane_sizes(borders, plane_regions.table, options)
    outline = _make_outline(plane_regions, options, sizes, is_wanted)
    triangles = _fill_outline(outline, sizes)
    sides = tag_sides(triangles, outline, box, split=options.split)
    # This opens slits and cracks, and also parts the cells that meet only at a node.
    triangles = triangles.cut_open(sides.joined)

    warnings = []
    if options.split and ON_CRACK not in sides.tags:
        is_of_damage = plane_regions.is_intact is not None
        warnings.append(NOT_BROKEN_WARNING if is_of_damage else NO_CRACK_WARNING)

    component_of_cell, found = _connected_components(triangles, sides, box, options.periodic)
    kept = kept_components(found, options)
    if options.selects_regions or options.split:
        warnings += kept.warnings
    is_kept = (triangles.labels > 0) & kept.is_kept[component_of_cell]
    triangles = triangles.selected(is_kept)
    side_tags = sides.tags[is_kept]

    if options.periodic:
        warnings += mismatch_warnings(triangles, side_tags, box, phases)
        facets, _ = _side_facets(triangles, side_tags, box)
        nodes, shifts = facets.parting_shifts()
        triangles.points[nodes] += shifts
    return SerialMesh(triangles, side_tags, kept.loose_count, tuple(warnings))


def _make_outline(
    plane_regions: PlaneRegions, options: MeshOptions, sizes: PlaneSizes, is_wanted: Bools
) -> Outline:
    """Turn the borders into facets that do not cross, and that are shorter near small details."""
    borders = plane_regions.borders
    outline = trace_outline(
        borders,
        sizes.at_edges(borders.points, borders.elements, borders.sides),
        is_wanted,
        required_points=plane_regions.required_points,
        all_are_cracks=plane_regions.all_are_cracks and options.split,
        is_intact=plane_regions.is_intact,
    )
    # A first estimate refuses a hopeless mesh before its facets themselves fill the memory.
    facet_counts = outline.lengths / sizes.between(outline.sides)
    curve_facet_count = float(facet_counts[~outline.is_boundary_edge].sum())
    require_memory_for_area(sizes.relative_area, options, curve_facet_count)
    if options.periodic:
        periodic.require_opposite_sides(outline)

    def min_lengths(outline: Outline) -> Floats:
        units: Floats = sizes.at_points(outline).clip(max=borders.unit)
        return MIN_EDGE_LENGTH * units

    outline = join_crossings(outline)
    for _ in range(MAX_REPAIR_ROUNDS):
        previous = outline
        outline = repair_once(outline, min_lengths)
        if options.periodic:
            outline = periodic.align_curve_ends(outline, borders.unit)
        if outline is previous:  # Nothing was left to repair.
            break

    outline = divide_into_facets(outline, options, sizes, min_lengths)
    require_memory_for_area(sizes.relative_area, options, len(outline.edges))
    return outline


def _fill_outline(outline: Outline, sizes: PlaneSizes) -> Triangles:
    """Fill a rectangle round the outline with labelled triangles, and widen their narrow angles.

    The cells outside the domain, and those of regions that are not wanted, get the label 0.
    """
    points, cells = triangulate(outline, sizes)
    labels = label_cells(cells, outline)
    return widen_narrow_angles(Triangles(points, cells, labels), fixed_edges=outline.edges)


def _connected_components(
    triangles: Triangles, sides: TaggedSides, box: Floats, is_periodic: bool
) -> tuple[Ints, MeshComponents]:
    """Return the connected component of each cell, and a description of the components.

    The cells with the label 0 belong to none, and get −1.
    """
    with_unlabelled = components(len(triangles.cells), cell_of(sides.joined))
    cells = np.flatnonzero(triangles.labels)
    component = np.full(len(triangles.cells), -1)
    component[cells] = np.unique(with_unlabelled[cells], return_inverse=True)[1]

    cell_areas = triangle_areas(triangles.points[triangles.cells[cells]])
    areas = np.bincount(component[cells], cell_areas)
    facets, cell_of_facet = _side_facets(triangles, sides.tags, box)
    of_facets = component[cell_of_facet]
    at_sides = np.column_stack([of_facets, facets.tags])
    partners = {}
    if is_periodic:
        partners = {axis: of_facets[facets.facing_pairs(axis)] for axis in range(2)}
    return component, MeshComponents(areas, "area", at_sides, partners)


def _side_facets(triangles: Triangles, side_tags: Ints, box: Floats) -> tuple[SideFacets, Ints]:
    """Return the facets that labelled cells have on the sides of the box, and those cells."""
    is_on_box = are_box_sides(side_tags, dimension=2)
    sides = np.flatnonzero(is_on_box & (triangles.labels[:, None] > 0))
    nodes = sides_of(triangles.cells)[sides]
    facets = SideFacets(box, side_tags.ravel()[sides], triangles.points[nodes], nodes)
    return facets, cell_of(sides)

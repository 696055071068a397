"""The search of a field on a `SearchMesh`, and the way back from there to the field's own mesh."""

from dataclasses import replace
from functools import partial

import numpy as np

from fem_strips.fem.cells import cells_of
from fem_strips.fem.components import Function, Space
from fem_strips.fem.spaces import linear_space
from fem_strips.geometry.lines import LineLengths, Lines, with_segments
from fem_strips.geometry.stretch import Stretch
from fem_strips.geometry.strips import normals, positions
from fem_strips.geometry.surfels import are_of_sheets
from fem_strips.method.request import Request
from fem_strips.pipeline.fields.search import FieldSearch, FieldTraits, SearchedField, WeightedField
from fem_strips.pipeline.fields.search_mesh import SearchMesh
from fem_strips.pipeline.strip_search import line_lengths
from fem_strips.regions.borders import Borders
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Array, Bools


class TransferredSearch:
    """Searches the fields of `space` on another `mesh`, which is finer or has evener cells.

    Everything is collective, and the owner calls `close`. `unit` is the shortest true length that
    the search mesh resolves.
    """

    def __init__(self, mesh: SearchMesh, space: Space, unit: float) -> None:
        self._mesh = mesh
        self._linear_space = linear_space(space)
        self._unit = unit
        self._search = FieldSearch(mesh.space, cells_of(mesh.domain))

    def close(self) -> None:
        """Free the solver."""
        self._search.close()

    def run(self, f: Function, request: Request, traits: FieldTraits) -> SearchedField:
        """Carry f onto the search mesh, search it there, and carry back what was found."""
        mesh = self._mesh
        true_nodes = None if mesh.stretch is None else mesh.true_nodes
        if traits.weighted is not None:
            to_weigh, weight = traits.weighted
            weighted = WeightedField(mesh.carried_over(to_weigh), mesh.on_children(weight))
            traits = traits._replace(weighted=weighted)
        found = self._search.run(mesh.carried_over(f), request, traits, true_nodes)

        has_data = mesh.by_parent(found.has_data).all(axis=1)
        carried_back = found._replace(
            u=mesh.carried_back(found.u, self._linear_space),
            K=mesh.by_parent(found.K).any(axis=1) & has_data,
            has_data=has_data,
            close_gaps=partial(_with_gaps_closed, mesh, found, has_data, self._unit),
        )
        if mesh.stretch is None:
            return carried_back
        lengths = line_lengths(found.solution.parameters)
        return carried_back._replace(
            strips=_true_strips(mesh.stretch, found.strips),
            sheets=_true_strips(mesh.stretch, found.sheets),
            lines=_true_lines(mesh.stretch, found.lines, lengths),
        )


def _with_gaps_closed(
    mesh: SearchMesh, found: SearchedField, has_data: Bools, unit: float
) -> Borders | Regions:
    """Close the gaps in the fronts `found` on the search mesh, and carry the regions back."""
    closed = found.close_gaps()
    if isinstance(closed, Regions):  # Its borders have their true positions already.
        labels = np.zeros(len(found.has_data), np.int32)
        labels[found.has_data] = closed.labels
        at_midpoints = mesh.by_parent(labels)[:, 0]
        return replace(closed, labels=at_midpoints[has_data])
    if mesh.stretch is None:
        return closed
    true_points, _ = mesh.stretch.to_true_points(closed.points)
    return replace(closed, points=true_points, unit=unit)


def _true_strips(stretch: Stretch, strips: Array) -> Array:
    """Move strips, plates or surface elements from an evened mesh to their true positions."""
    if len(strips) == 0:
        return strips
    is_plane = stretch.true.shape[1] == 2
    even_normals = normals(strips["angle"]) if is_plane else strips["normal"]
    centres, true_normals, growth_across = stretch.to_true_elements(positions(strips), even_normals)

    moved = strips.copy()
    for name, values in zip("xyz", centres.T, strict=False):
        moved[name] = values
    if is_plane:
        moved["angle"] = np.arctan2(-true_normals[:, 0], true_normals[:, 1]) % np.pi
    else:
        moved["normal"] = true_normals
    if are_of_sheets(strips):
        moved["width"] *= growth_across
    else:
        moved["gradient"] /= growth_across
    return moved


def _true_lines(stretch: Stretch, lines: Lines, lengths: LineLengths) -> Lines:
    """Move polylines from an evened mesh to their true positions, and fit their segments anew."""
    if not lines.polylines:
        return lines
    tangents = np.concatenate([np.gradient(polyline, axis=0) for polyline in lines.polylines])
    even_normals = normals(np.arctan2(tangents[:, 1], tangents[:, 0]))
    points, _, growth_across = stretch.to_true_elements(
        np.concatenate(lines.polylines), even_normals
    )
    stops = np.cumsum([len(polyline) for polyline in lines.polylines])[:-1]

    tolerance = lengths.segment_tolerance * float(np.median(growth_across))
    lengths = lengths._replace(segment_tolerance=tolerance)
    moved = with_segments(np.split(points, stops), lines.polyline_strengths, lengths)
    if lines.polyline_widths is None:
        return moved
    growth_of_lines = [np.median(part) for part in np.split(growth_across, stops)]
    return moved._replace(polyline_widths=lines.polyline_widths * growth_of_lines)

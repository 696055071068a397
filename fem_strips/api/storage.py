"""The entries of a saved result, which docs/formats.md lists. Their names never change.

The regions of a search are not stored, since they follow from its curves or surface elements.
"""

from typing import Any

import numpy as np

from fem_strips.features.scribbles.classifier import Classifier
from fem_strips.geometry.lines import Lines, no_lines
from fem_strips.geometry.surfels import are_of_sheets
from fem_strips.io import migrations
from fem_strips.io.archive import has_member, read_archive, write_archive
from fem_strips.io.atomic import PathLike
from fem_strips.pipeline.findings import PlacedStrips, no_edgels
from fem_strips.pipeline.grids.findings import (
    EdgeArrays,
    GridArrays,
    GridFindings,
    closed_up_image,
    closed_up_volume,
    shear_in,
)
from fem_strips.regions.borders import Borders
from fem_strips.regions.regions import Regions
from fem_strips.regions.surfaces import surfaces_of
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.lazy import Lazy

type Entries = dict[str, Any]

# The entries of every result.
_COMMON_NAMES = [
    "parameters",
    "solver",
    "reading",
    "history",
    "image",
    "smooth",
    "value_range",
    "edges",
]

# The further entries of an image, which include the attributes of `Lines`, or those of a volume.
_LINE_NAMES = [
    "polylines",
    "polyline_strengths",
    "polyline_widths",
    "segments",
    "segment_strengths",
]
_IMAGE_NAMES = ["strips", "strength", "cut", "channel_axis", *_LINE_NAMES]
_VOLUME_NAMES = ["plates", "pieces", "spacing", "spacing_source"]

# The entries of regions that needed no search, with their borders in the plane or in space.
_REGION_NAMES = ["regions", "region_properties", "phase_properties", "border_points"]
_POLYGON_NAMES = ["border_edges", "border_left_right", "border_unit", "border_rim_error"]
_SURFACE_NAMES = ["border_triangles", "border_regions"]


def save_findings(path: PathLike, findings: GridFindings) -> None:
    """Write the findings for an image or a volume to one .npz file, atomically."""
    arrays = findings.arrays
    strips = findings.strips()
    edge_arrays = findings.edge_arrays()
    entries: Entries = {
        "parameters": findings.parameters,
        "solver": findings.solver,
        "reading": findings.reading,
        "history": strips.history,
        "image": arrays.image,
        "smooth": arrays.smooth,
        "value_range": arrays.value_range,
        "edges": edge_arrays.edges,
        "phases": None,
    }
    if len(arrays.shape) == 2:
        entries["strips"] = strips.records
        entries["strength"] = edge_arrays.strength
        entries["cut"] = edge_arrays.cut
        entries["channel_axis"] = arrays.channel_axis
        entries |= {name: getattr(findings.lines(), name) for name in _LINE_NAMES}
    else:
        entries["plates"] = strips.records
        entries["pieces"] = strips.edgels
        entries["spacing"] = arrays.spacing
        entries["spacing_source"] = arrays.spacing_source
    if not findings.was_searched:
        entries |= _entries_of(findings.regions())
    if findings.classifier is not None:
        entries |= findings.classifier.as_entries()
    write_archive(path, entries)


def _entries_of(regions: Regions) -> Entries:
    """Return the entries for regions. A volume's outer boundary is left out; no view needs it."""
    table = regions.table
    borders = regions.borders
    entries: Entries = {
        "regions": regions.labels,
        "region_properties": table.regions,
        "phase_properties": table.phases,
        "phases": None if table.phase_map is None else table.phase_map.at(regions.labels),
    }
    if borders.dimension == 2:
        return entries | {
            "border_points": borders.points,
            "border_edges": borders.elements.astype(np.int64),
            "border_left_right": borders.sides[:, ::-1].copy(),
            "border_unit": borders.unit,
            "border_rim_error": borders.boundary_tolerance,
        }
    triangles, cell_data = surfaces_of(borders, sheets=no_edgels())
    return entries | {
        "border_points": triangles.points,
        "border_triangles": triangles.elements,
        "border_regions": triangles.sides,
        "border_surface": cell_data["surface"],
    }


def load_findings(path: PathLike) -> GridFindings:
    """Read what `save_findings` wrote, in this release or an earlier one."""
    stored = read_archive(path, _names_to_read(path), migrations.result_defaults())
    is_volume = "plates" in stored
    was_searched = "regions" not in stored
    has_classifier = Classifier.entry_names()[0] in stored
    parameters = migrations.upgraded_parameters(stored["parameters"])
    reading = stored["reading"]
    arrays = _arrays_of(stored)

    if is_volume:
        strips = PlacedStrips(stored["plates"], stored["pieces"], stored["history"])
        lines = no_lines()
        edge_arrays = EdgeArrays(stored["edges"])
    else:
        strips = PlacedStrips(stored["strips"], no_edgels(), stored["history"])
        lines = Lines(**{name: stored[name] for name in _LINE_NAMES})
        edge_arrays = EdgeArrays(stored["edges"], stored["strength"], stored["cut"])

    if not was_searched:
        as_stored = _regions_of(stored)
        regions = Lazy.of(migrations.upgraded_regions(as_stored, reading, arrays.u_source()))
    elif is_volume:
        regions = Lazy(closed_up_volume, arrays, reading, strips.edgels)
    else:
        has_saliences = migrations.has_saliences(parameters, reading)
        regions = Lazy(closed_up_image, arrays, reading, lines, edge_arrays, has_saliences)

    return GridFindings(
        parameters=parameters,
        solver=stored["solver"],
        reading=reading,
        was_searched=was_searched,
        regions=regions,
        strips=Lazy.of(strips),
        lines=Lazy.of(lines),
        sheets=strips.edgels if are_of_sheets(strips.edgels) else no_edgels(),
        classifier=Classifier.of_entries(stored) if has_classifier else None,
        arrays=arrays,
        edge_arrays=Lazy.of(edge_arrays),
    )


def _names_to_read(path: PathLike) -> list[str]:
    """List the entries that a file must have, going by the kind of result that it holds."""
    is_volume = has_member(path, "plates")
    names = _COMMON_NAMES + (_VOLUME_NAMES if is_volume else _IMAGE_NAMES)
    if has_member(path, "regions"):
        names += _REGION_NAMES
        names += _SURFACE_NAMES if is_volume else _POLYGON_NAMES
    if has_member(path, Classifier.entry_names()[0]):
        names += Classifier.entry_names()
    return names


def _arrays_of(stored: Entries) -> GridArrays:
    """Collect the data and what describes them. JSON has turned the tuples into lists."""
    black, white = stored["value_range"]
    return GridArrays(
        shape=stored["edges"].shape,
        image=stored["image"],
        smooth=stored["smooth"],
        value_range=(black, white),
        channel_axis=stored.get("channel_axis"),
        spacing=tuple(stored["spacing"]) if "spacing" in stored else None,
        spacing_source=stored.get("spacing_source"),
    )


def _regions_of(stored: Entries) -> Regions:
    """Rebuild the regions from their entries, which undoes `_entries_of`."""
    points = stored["border_points"]
    if "border_triangles" in stored:
        borders = Borders(points, stored["border_triangles"], stored["border_regions"])
    else:
        borders = Borders(
            points,
            elements=stored["border_edges"].astype(np.int32),
            sides=stored["border_left_right"][:, ::-1].copy(),
            unit=stored["border_unit"],
            boundary_tolerance=stored["border_rim_error"],
        )
    table = RegionTable(stored["region_properties"], stored["phase_properties"])
    return Regions(stored["regions"], borders, table, shear_in(stored["reading"]))

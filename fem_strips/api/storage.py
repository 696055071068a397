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

OF_EVERY_RESULT = (
    *("parameters", "solver", "reading", "history"),
    *("image", "smooth", "value_range", "edges"),
)
OF_LINES = "polylines", "polyline_strengths", "polyline_widths", "segments", "segment_strengths"
OF_AN_IMAGE = "strips", "strength", "cut", "channel_axis", *OF_LINES
OF_A_VOLUME = "plates", "pieces", "spacing", "spacing_source"
OF_REGIONS = "regions", "region_properties", "phase_properties", "border_points"
OF_POLYGONS = "border_edges", "border_left_right", "border_unit", "border_rim_error"
OF_SURFACES = "border_triangles", "border_regions"


def save_findings(path: PathLike, findings: GridFindings) -> None:
    """Write the findings for an image or a volume to one .npz file, atomically."""
    arrays = findings.arrays
    strips = findings.strips()
    drawn = findings.edge_arrays()
    entries: Entries = {
        "parameters": findings.parameters,
        "solver": findings.solver,
        "reading": findings.reading,
        "history": strips.history,
        "image": arrays.image,
        "smooth": arrays.smooth,
        "value_range": arrays.value_range,
        "edges": drawn.edges,
        "phases": None,
    }
    if len(arrays.shape) == 2:
        entries["strips"] = strips.records
        entries["strength"] = drawn.strength
        entries["cut"] = drawn.cut
        entries["channel_axis"] = arrays.channel_axis
        entries |= {name: getattr(findings.lines(), name) for name in OF_LINES}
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
    """Name the parts of whole regions. A volume's outer boundary is left out; no view needs it."""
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
    is_volume = has_member(path, "plates")
    was_searched = not has_member(path, "regions")
    names = [*OF_EVERY_RESULT, *(OF_A_VOLUME if is_volume else OF_AN_IMAGE)]
    if not was_searched:
        names += [*OF_REGIONS, *(OF_SURFACES if is_volume else OF_POLYGONS)]
    has_classifier = has_member(path, Classifier.entry_names()[0])
    if has_classifier:
        names += Classifier.entry_names()
    stored = read_archive(path, names, migrations.result_defaults())
    parameters = migrations.upgraded_parameters(stored["parameters"])
    reading = stored["reading"]
    arrays = _arrays_of(stored)

    if is_volume:
        strips = PlacedStrips(stored["plates"], stored["pieces"], stored["history"])
        lines = no_lines()
        drawn = EdgeArrays(stored["edges"])
    else:
        strips = PlacedStrips(stored["strips"], no_edgels(), stored["history"])
        lines = Lines(**{name: stored[name] for name in OF_LINES})
        drawn = EdgeArrays(stored["edges"], stored["strength"], stored["cut"])

    if not was_searched:
        as_stored = _regions_of(stored)
        regions = Lazy.of(migrations.upgraded_regions(as_stored, reading, arrays.u_source()))
    elif is_volume:
        regions = Lazy(closed_up_volume, arrays, reading, strips.edgels)
    else:
        has_saliences = migrations.has_saliences(parameters, reading)
        regions = Lazy(closed_up_image, arrays, reading, lines, drawn, has_saliences)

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
        edge_arrays=Lazy.of(drawn),
    )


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
    """Put together again what `_entries_of` has named."""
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

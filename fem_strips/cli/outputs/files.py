"""Writes each file of an image or a volume, by handing the right part of the outcome to a writer.

Only a saved result brings whole pictures to one rank. The formats that hold an image's lines bring
those there.
"""

import math
from functools import cached_property
from pathlib import Path

from fem_strips.api.storage import save_findings
from fem_strips.cli.outputs.meshes import upright_placement
from fem_strips.cli.outputs.pictures import (
    edge_bands,
    overlay_bands,
    smooth_bands,
    strength_bands,
    u_bands,
)
from fem_strips.fem.fields import Fields
from fem_strips.geometry.lines import Lines
from fem_strips.grid.world import World
from fem_strips.io.write.csv import write_records_csv, write_segments_csv, write_strips_csv
from fem_strips.io.write.geojson import write_geojson
from fem_strips.io.write.npy import write_npy
from fem_strips.io.write.png import write_png
from fem_strips.io.write.svg import write_svg
from fem_strips.io.write.tiff import write_tiff
from fem_strips.io.write.vtp import write_surfaces
from fem_strips.io.write.vtx import write_vtx
from fem_strips.io.write.xdmf import write_xdmf
from fem_strips.meshing.pixel_fields import fields_on_grid
from fem_strips.pipeline.grids.gathering import gather_findings
from fem_strips.pipeline.grids.outcome import GridOutcome
from fem_strips.regions.contacts import contacts_of_phases, contacts_of_regions
from fem_strips.regions.surfaces import surfaces_of
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.failures import on_root


class GridFiles:
    """The writer of all files of one outcome, but for those of its mesh.

    Args:
        outcome: What is to be written. Its `root` must be the first rank.
        title: The name of the input, for the formats that have a title.
        in_world: Whether a volume's surfaces are to lie where its file places it.
    """

    def __init__(self, outcome: GridOutcome, *, title: str, in_world: bool) -> None:
        self._outcome = outcome
        self._title = title
        self._in_world = in_world

    @timed("writing")
    def write(self, paths: dict[str, Path]) -> None:
        """Write a file at each path. The keys are the names in `cli/formats.py`. Collective."""
        for name, path in paths.items():
            self._write_file(name, path)

    def _write_file(self, name: str, path: Path) -> None:
        """Write one file. Those of phases are passed over if the regions have none."""
        outcome = self._outcome
        comm = outcome.comm
        shape = outcome.scaling.full
        channel_count = outcome.source.layout.channels
        match name:
            # Pictures and arrays.
            case "edges":
                write_png(comm, path, shape, edge_bands(outcome))
            case "overlay":
                write_png(comm, path, (*shape, 3), overlay_bands(outcome))
            case "smooth":
                picture_shape = (*shape, 3) if channel_count == 3 else shape
                write_png(comm, path, picture_shape, smooth_bands(outcome))
            case "geo" | "stack":
                write_tiff(comm, path, outcome.source, edge_bands(outcome))
            case "strength":
                write_npy(comm, path, shape, self._own_row_count, strength_bands(outcome))
            case "u":
                array_shape = (*shape, channel_count) if channel_count > 1 else shape
                write_npy(comm, path, array_shape, self._own_row_count, u_bands(outcome))

            # Strips, lines and surfaces.
            case "strips" | "plates":
                write_strips_csv(comm, path, outcome.own_strips())
            case "svg" | "geojson" | "map_lines" | "segments" | "vtk":
                lines = outcome.lines
                on_root(comm, lambda: self._write_lines(name, path, lines))
            case "surfaces":
                self._write_surfaces(path)

            # Regions and phases.
            case "regions":
                region_count = len(outcome.regions.table.regions)
                write_tiff(comm, path, outcome.source, outcome.label_bands(), region_count)
            case "region_table":
                self._write_table(path, outcome.regions.table.regions)
            case "region_contacts":
                self._write_table(path, self._region_contacts)
            case "phases" | "phase_table" | "phase_contacts":
                self._write_phases(name, path)

            # Everything at once.
            case "xdmf":
                write_xdmf(path, self._fields)
            case "vtx":
                write_vtx(path, self._fields)
            case "npz":
                findings = gather_findings(outcome)
                on_root(comm, lambda: save_findings(path, findings))

    def _write_table(self, path: Path, table: Array) -> None:
        on_root(self._outcome.comm, lambda: write_records_csv(path, [table]))

    def _write_surfaces(self, path: Path) -> None:
        outcome = self._outcome
        borders = outcome.regions.borders
        sheets = outcome.sheets()
        world = World.of_source(outcome.source) if self._in_world else None
        triangles, cell_data = surfaces_of(borders, sheets, world)
        write_surfaces(outcome.comm, path, triangles, cell_data)

    def _write_phases(self, name: str, path: Path) -> None:
        """Write the label image, the table or the contacts of the phases, if there are any."""
        outcome = self._outcome
        table = outcome.regions.table
        phase_map = table.phase_map
        if phase_map is None or table.phases is None:
            return
        match name:
            case "phases":
                phase_bands = map(phase_map.at, outcome.label_bands())
                write_tiff(outcome.comm, path, outcome.source, phase_bands, phase_map.phase_count)
            case "phase_table":
                self._write_table(path, table.phases)
            case "phase_contacts":
                self._write_table(path, contacts_of_phases(self._region_contacts, phase_map))

    def _write_lines(self, name: str, path: Path, lines: Lines) -> None:
        """Write the polylines and segments of an image. Only the first rank calls this."""
        shape = self._outcome.scaling.full
        georeference = self._outcome.source.declared.georeference
        match name:
            case "svg":
                write_svg(path, shape, self._title, lines)
            case "geojson":
                write_geojson(path, self._title, lines)
            case "map_lines" if georeference is not None:
                lines_on_map = lines.moved(georeference.points)
                write_geojson(path, self._title, lines_on_map, georeference.epsg)
            case "segments":
                write_segments_csv(path, lines)
            case "vtk":
                from fem_strips.io.write.vtk import write_vtk  # VTK is slow to import.

                write_vtk(path, lines.moved(upright_placement(shape).points))

    @property
    def _own_row_count(self) -> int:
        """The number of rows in all of this rank's bands."""
        bands = self._outcome.bands.rows
        return int(bands[-1].stop - bands[0].start)

    @cached_property
    def _region_contacts(self) -> Array:
        """The contacts of the regions. Collective."""
        return contacts_of_regions(self._outcome.regions)

    @cached_property
    def _fields(self) -> Fields:
        """The functions f, u and v on the reduced grid, upright in the original's coordinates."""
        outcome = self._outcome
        placement = outcome.scaling.placement.then(upright_placement(outcome.scaling.full))
        f = outcome.block.without_dropouts(outcome.block.values, math.nan)
        kappa = outcome.parameters.kappa
        return fields_on_grid(outcome.comm, placement, f, outcome.u, outcome.K, kappa)

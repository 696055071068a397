"""From an outcome, of which each rank has a part, to files."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from pathlib import Path

import numpy as np

from fem_strips.api.storage import save_findings
from fem_strips.fem.fields import Fields
from fem_strips.geometry.lines import Lines
from fem_strips.grid.placement import Placement
from fem_strips.grid.world import World, place_in_world
from fem_strips.io.write.colours import tinted
from fem_strips.io.write.csv import write_records_csv, write_segments_csv, write_strips_csv
from fem_strips.io.write.geojson import write_geojson
from fem_strips.io.write.npy import write_npy
from fem_strips.io.write.png import write_png
from fem_strips.io.write.svg import write_svg
from fem_strips.io.write.tiff import write_tiff
from fem_strips.io.write.vtp import write_surfaces
from fem_strips.io.write.vtx import write_vtx
from fem_strips.io.write.xdmf import write_xdmf
from fem_strips.meshing.domain import MeshDomain
from fem_strips.meshing.from_regions import to_mesh
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.pixel_fields import fields_on_grid
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.pipeline.grids.gathering import gathered
from fem_strips.pipeline.grids.outcome import GridOutcome
from fem_strips.regions.surfaces import surfaces_of
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.memory import release_free_memory
from fem_strips.runtime.mpi.failures import on_root

EDGE_COLOUR, DIMMING = (255, 40, 40), 0.75


class Outputs:
    """`write` is collective.

    Only a saved result, an image's mesh, and the regions of its search bring whole pictures to one
    rank. The formats of an image's lines bring those there.
    """

    def __init__(self, outcome: GridOutcome, title: str, in_world: bool) -> None:
        self._outcome, self._title, self._in_world = outcome, title, in_world
        self._channels = outcome.source.layout.channels
        self._place = outcome.source.declared.georeference

    @phase("writing")
    def write(self, paths: dict[str, Path]) -> None:
        """`paths` has a file for each format that is wanted."""
        # Without a record, the plates are what marks a volume's files as ours.
        for name in sorted(paths, key=lambda name: name != "plates"):
            self._write(name, paths[name])

    def meshed(self, wishes: MeshOptions, tell: Callable[[str], object]) -> TaggedMesh:
        """Collective. `tell` gets the steps toward tetrahedra."""
        outcome = self._outcome
        shape, spacing = outcome.scaling.full, outcome.source.spacing
        regions = outcome.regions
        if spacing is not None:
            domain = MeshDomain.of_volume(outcome.comm, shape, spacing, self._world)
            release_free_memory()
        else:
            stated = self._in_world and place_in_world(shape, outcome.reading)
            placement, world = stated or (self._upright, None)
            domain = MeshDomain.of_image(outcome.comm, placement, world)
            regions = replace(regions, borders=outcome.whole_borders)
        is_thin = outcome.has_thin_features
        return to_mesh(domain, lambda: regions, wishes, has_thin_features=is_thin, report_step=tell)

    def _write(self, name: str, path: Path) -> None:
        outcome, bands, channels = self._outcome, self._outcome.bands, self._channels
        comm, size = outcome.comm, outcome.scaling.full
        rows = bands.rows[-1].stop - bands.rows[0].start
        match name:
            case "edges":
                write_png(comm, path, size, self._edges())
            case "overlay":
                write_png(comm, path, (*size, 3), self._overlay())
            case "smooth":
                write_png(comm, path, (*size, 3) if channels == 3 else size, self._smooth())
            case "strength":
                drawn = outcome.drawing.edges_and_strength()
                write_npy(comm, path, size, rows, (strength for _, strength in drawn))
            case "u":
                write_npy(comm, path, (*size, channels) if channels > 1 else size, rows, self._u())
            case "geo" | "stack":
                write_tiff(comm, path, outcome.source, self._edges())
            case "surfaces":
                borders = outcome.regions.borders
                triangles, cell_data = surfaces_of(borders, outcome.sheets(), self._world)
                write_surfaces(comm, path, triangles, cell_data)
            case "strips" | "plates":
                write_strips_csv(comm, path, outcome.own_strips())
            case "xdmf":
                write_xdmf(path, self._fields)
            case "vtx":
                write_vtx(path, self._fields)
            case "npz":
                findings = gathered(outcome)
                on_root(comm, lambda: save_findings(path, findings))
            case "regions" | "phases" | "region_table" | "phase_table":
                self._write_regions(name, path)
            case _:
                lines = outcome.lines
                on_root(comm, lambda: self._write_lines(name, path, lines))

    def _write_lines(self, name: str, path: Path, lines: Lines) -> None:
        match name:
            case "svg":
                write_svg(path, self._outcome.scaling.full, self._title, lines)
            case "geojson":
                write_geojson(path, self._title, lines)
            case "map_lines" if self._place is not None:
                write_geojson(path, self._title, lines.moved(self._place.points), self._place.epsg)
            case "segments":
                write_segments_csv(path, lines)
            case "vtk":
                from fem_strips.io.write.vtk import write_data

                write_data(path, lines.moved(self._upright.points))

    def _write_regions(self, name: str, path: Path) -> None:
        outcome, comm = self._outcome, self._outcome.comm
        table, labels = outcome.regions.table, outcome.label_bands()
        if name == "regions":
            write_tiff(comm, path, outcome.source, labels, len(table.regions))
        elif name == "phases" and (phases := table.phase_map):
            write_tiff(comm, path, outcome.source, map(phases.at, labels), phases.phase_count)
        elif (rows := table.regions if name == "region_table" else table.phases) is not None:
            on_root(comm, lambda: write_records_csv(path, [rows]))

    @property
    def _world(self) -> World | None:
        return World.of_source(self._outcome.source) if self._in_world else None

    @property
    def _upright(self) -> Placement:
        return Placement.of(self._outcome.scaling.full, 1, (0, 0), y_up=True)

    @cached_property
    def _fields(self) -> Fields:
        """On the reduced grid, in the original's coordinates, upright."""
        outcome, solution = self._outcome, self._outcome.solution
        placement = outcome.scaling.placement.then(self._upright)
        f, kappa = outcome.block.values, solution.parameters.kappa
        return fields_on_grid(outcome.comm, placement, f, outcome.u, outcome.K, kappa)

    def _edges(self) -> Iterator[Array]:
        return (np.uint8(255) * band for band in self._outcome.edge_bands())

    def _overlay(self) -> Iterator[Array]:
        outcome, source = self._outcome, self._outcome.source
        given = not outcome.was_searched
        phases = outcome.regions.table.phase_map if given else None
        labels = outcome.label_bands() if given else repeat(np.empty(0, np.int32))
        for rows, edges, own in zip(outcome.bands.rows, outcome.edge_bands(), labels, strict=False):
            values = source.colour(rows)
            if source.declared.no_data_value is not None:
                values = np.where(
                    np.isnan(values), np.fmax.reduce(values, 2, keepdims=True), values
                )
            values = values.mean(axis=2, keepdims=True)
            band = self._levels(values, DIMMING).repeat(3, axis=2)
            if given:
                band[:] = 255 * tinted(band / 255, phases.at(own) if phases else own)
            band[edges] = EDGE_COLOUR
            yield band

    def _u(self) -> Iterator[Array]:
        """Without alpha; (rows, columns) for one channel."""
        for rows in self._outcome.bands.rows:
            band = self._outcome.smooth(rows)
            yield band[:, :, 0] if self._channels == 1 else band[:, :, : self._channels]

    def _smooth(self) -> Iterator[Array]:
        """RGB for three channels, and otherwise their mean."""
        for band in self._u():
            yield self._levels(band if self._channels in (1, 3) else band.mean(axis=2))

    def _levels(self, values: Floats, brightness: float = 1.0) -> Array:
        """Eight bits, with missing data black."""
        black, white = self._outcome.block.value_range
        levels = (values - black) * (255 * brightness / (white - black)) + 0.5
        return np.fmin(np.fmax(levels, 0), 255 * brightness).astype(np.uint8)

"""From an outcome, of which each rank has a part, to files."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.api.bands import Bands
from fem_strips.api.gathering import gather
from fem_strips.api.image_functions import fields_on_grid
from fem_strips.api.outcome import ImageOutcome
from fem_strips.api.result import Result
from fem_strips.fem.fields import Fields
from fem_strips.geometry.lines import Lines
from fem_strips.image.declared import Georeference
from fem_strips.image.placement import Placement
from fem_strips.io.write.csv import write_records_csv, write_segments_csv, write_strips_csv
from fem_strips.io.write.geojson import write_geojson
from fem_strips.io.write.npy import write_npy
from fem_strips.io.write.png import write_png
from fem_strips.io.write.svg import write_svg
from fem_strips.io.write.tiff import write_tiff
from fem_strips.io.write.vtx import write_vtx
from fem_strips.io.write.xdmf import write_mesh_xdmf, write_xdmf
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.messages import join
from fem_strips.runtime.parallel import failing_together, on_root

EDGE_COLOUR, DIMMING = (255, 40, 40), 0.75


class Outputs:
    """Construction and `write` are collective.

    Only a saved result, the regions, the mesh and a GeoTIFF bring whole pictures to one rank.
    """

    @phase("writing")
    def __init__(self, outcome: ImageOutcome, title: str, mesh_size: float | None = None) -> None:
        self._mesh_size = mesh_size
        self._outcome, self._title, self._bands = outcome, title, Bands(outcome)
        self._channels = outcome.source.layout.channels
        self._place = outcome.source.declared.georeference
        self._upright = Placement.of(outcome.scaling.full, 1, (0, 0), y_up=True)

    @phase("writing")
    def write(self, paths: dict[str, Path]) -> None:
        """`paths` has a file for each format that is wanted."""
        for name, path in paths.items():
            self._write(name, path)

    def _write(self, name: str, path: Path) -> None:
        outcome, bands, channels = self._outcome, self._bands, self._channels
        comm, size = outcome.comm, outcome.scaling.full
        rows = bands.rows[-1].stop - bands.rows[0].start
        match name:
            case "edges":
                write_png(comm, path, size, (np.uint8(255) * band for band in bands.edges()))
            case "overlay":
                write_png(comm, path, (*size, 3), self._overlay())
            case "smooth":
                write_png(comm, path, (*size, 3) if channels == 3 else size, self._smooth())
            case "strength":
                write_npy(comm, path, size, rows, (strength for _, strength in bands.drawn()))
            case "u":
                write_npy(comm, path, (*size, channels) if channels > 1 else size, rows, self._u())
            case "geo":
                edges = join(comm, np.uint8(255) * np.concatenate(list(bands.edges())), 0)
                on_root(comm, lambda: write_tiff(path, edges, self._place))
            case "strips":
                write_strips_csv(comm, path, outcome.strips())
            case "xdmf":
                write_xdmf(path, self._fields)
            case "vtx":
                write_vtx(path, self._fields)
            case "npz" | "regions" | "region_table":
                result = self._result
                with failing_together(comm):
                    if result is not None:
                        _write_whole(name, path, result, self._place)
            case "mesh":
                from fem_strips.api.meshing import mesh_of_image

                whole: Any = self._result
                data = mesh_of_image(
                    comm, lambda: whole._region_map, self._upright, self._mesh_size
                )
                write_mesh_xdmf(path, data)
            case _:
                lines = self._lines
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
                from fem_strips.io.write.vtk import write_vtk_lines

                write_vtk_lines(path, lines.moved(self._upright.points))

    @cached_property
    def _result(self) -> Result | None:
        return gather(self._outcome, self._bands, self._lines, root=0)

    @cached_property
    def _lines(self) -> Lines:
        return self._outcome.lines(root=0)

    @cached_property
    def _fields(self) -> Fields:
        """On the reduced grid, in the original's coordinates, upright."""
        outcome, on_mesh = self._outcome, self._outcome.on_mesh
        placement = outcome.scaling.placement.then(self._upright)
        f, kappa = outcome.block.values, on_mesh.parameters.kappa
        return fields_on_grid(outcome.comm, placement, f, outcome.u, on_mesh.K, kappa)

    def _overlay(self) -> Iterator[Array]:
        source = self._outcome.source
        for rows, edges in zip(self._bands.rows, self._bands.edges(), strict=True):
            values = source.colour(rows, slice(0, edges.shape[1]))
            if source.declared.gap_code is not None:
                values = np.where(
                    np.isnan(values), np.fmax.reduce(values, 2, keepdims=True), values
                )
            values = values.mean(axis=2, keepdims=True)
            band = self._levels(values, DIMMING).repeat(3, axis=2)
            band[edges] = EDGE_COLOUR
            yield band

    def _u(self) -> Iterator[Array]:
        """Without alpha; (rows, columns) for one channel."""
        for rows in self._bands.rows:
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


def _write_whole(name: str, path: Path, result: Result, place: Georeference | None) -> None:
    match name:
        case "npz":
            result.save(path)
        case "regions":
            write_tiff(path, result.regions, place)
        case "region_table":
            write_records_csv(path, [result.region_properties])

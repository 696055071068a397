"""From an outcome, of which each rank has a part, to files."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import Any, cast

import numpy as np

from fem_strips.api.result import Result
from fem_strips.api.volume_result import VolumeResult
from fem_strips.fem.fields import Fields
from fem_strips.geometry.lines import Lines
from fem_strips.grid.placement import Placement
from fem_strips.grid.world import World, placed_picture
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
from fem_strips.meshing.pixel_fields import fields_on_grid
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.meshing.wishes import Wishes
from fem_strips.pipeline.gathering import gathered
from fem_strips.pipeline.outcome import Outcome
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.memory import give_back
from fem_strips.runtime.mpi.failures import on_root

EDGE_COLOUR, DIMMING = (255, 40, 40), 0.75


class Outputs:
    """`write` is collective.

    Only a saved result, an image's mesh, and the regions of its search bring whole pictures to one
    rank. The formats of an image's lines bring those there.
    """

    def __init__(self, outcome: Outcome, title: str, in_world: bool) -> None:
        self._outcome, self._title, self._in_world = outcome, title, in_world
        self._channels = outcome.source.layout.channels
        self._place = outcome.source.declared.georeference

    @phase("writing")
    def write(self, paths: dict[str, Path]) -> None:
        """`paths` has a file for each format that is wanted."""
        # Without a record, the plates are what marks a volume's files as ours.
        for name in sorted(paths, key=lambda name: name != "plates"):
            self._write(name, paths[name])

    def meshed(self, wishes: Wishes, tell: Callable[[str], object]) -> TaggedMesh:
        """Collective. `tell` gets the steps toward tetrahedra."""
        outcome = self._outcome
        if not outcome.source.layout.is_volume:
            stated = self._in_world and placed_picture(outcome.scaling.full, outcome.reading)
            placement, world = stated or (self._upright, None)
            return cast(Result, self._result)._meshed(outcome.comm, wishes, placement, world)
        from fem_strips.meshing.solid.tetrahedra import tetrahedra_of

        vars(self).pop("_result", None)
        give_back()
        return tetrahedra_of(outcome.comm, outcome.solid(self._world), wishes, tell)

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
                part = outcome.surfaces()
                write_surfaces(comm, path, part.moved(self._world), outcome.widths(part))
            case "strips" | "plates":
                write_strips_csv(comm, path, outcome.strips())
            case "xdmf":
                write_xdmf(path, self._fields)
            case "vtx":
                write_vtx(path, self._fields)
            case "npz":
                result = self._result
                on_root(comm, lambda: result.save(path))
            case "regions" | "phases" | "region_table" | "phase_table":
                self._write_regions(name, path)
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
                from fem_strips.io.write.vtk import write_data

                write_data(path, lines.moved(self._upright.points))

    def _write_regions(self, name: str, path: Path) -> None:
        outcome, comm = self._outcome, self._outcome.comm
        if outcome.solution.given is None and not outcome.source.layout.is_volume:
            whole = self._result
            records = RegionTable(on_root(comm, lambda: whole.region_properties))
            labels = iter(
                [whole.regions if comm.rank == 0 else whole.edges]
            )  # Others have no rows.
        else:
            records, labels = outcome.regions.records, outcome.labels()
        if name == "regions":
            write_tiff(comm, path, outcome.source, labels, len(records.regions))
        elif name == "phases" and (phases := records.grouping):
            write_tiff(comm, path, outcome.source, map(phases.at, labels), phases.number)
        elif (table := records.regions if name == "region_table" else records.phases) is not None:
            on_root(comm, lambda: write_records_csv(path, [table]))

    @cached_property
    def _result(self) -> Any:
        """Only the first rank's has rows."""
        if self._outcome.source.layout.is_volume:
            return VolumeResult(**gathered(self._outcome, root=0))
        return Result(**gathered(self._outcome, 0, self._lines))

    @property
    def _world(self) -> World | None:
        return World.of_source(self._outcome.source) if self._in_world else None

    @property
    def _upright(self) -> Placement:
        return Placement.of(self._outcome.scaling.full, 1, (0, 0), y_up=True)

    @cached_property
    def _lines(self) -> Lines:
        return self._outcome.lines(root=0)

    @cached_property
    def _fields(self) -> Fields:
        """On the reduced grid, in the original's coordinates, upright."""
        outcome, solution = self._outcome, self._outcome.solution
        placement = outcome.scaling.placement.then(self._upright)
        f, kappa = outcome.block.values, solution.parameters.kappa
        return fields_on_grid(outcome.comm, placement, f, outcome.u, solution.K, kappa)

    def _edges(self) -> Iterator[Array]:
        return (np.uint8(255) * band for band in self._outcome.edges())

    def _overlay(self) -> Iterator[Array]:
        outcome, source = self._outcome, self._outcome.source
        given = outcome.solution.given
        phases = given and given.records.grouping
        labels = outcome.labels() if given else repeat(np.empty(0, np.int32))
        for rows, edges, own in zip(outcome.bands.rows, outcome.edges(), labels, strict=False):
            values = source.colour(rows)
            if source.declared.gap_code is not None:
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

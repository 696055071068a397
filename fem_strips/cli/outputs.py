"""The files for one image."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.cli.arguments import RECORD
from fem_strips.cli.bands import Bands
from fem_strips.cli.inputs import Opened
from fem_strips.cli.naming import describe_input
from fem_strips.cli.plan import Task
from fem_strips.cli.settings import Settings
from fem_strips.contours.lines import NO_LINES, Lines
from fem_strips.costs import phase
from fem_strips.findings import Findings
from fem_strips.function_result import FunctionResult
from fem_strips.gathering import gather
from fem_strips.image_functions import on_grid
from fem_strips.image_solver import Solution
from fem_strips.images.loading import load_block
from fem_strips.images.placement import Placement
from fem_strips.io import vectors
from fem_strips.io.atomic import replacing
from fem_strips.io.npy_writer import write_npy
from fem_strips.io.paraview import write_vtk_lines
from fem_strips.io.png_writer import write_png
from fem_strips.parallel import failing_together, on_root
from fem_strips.stack import versions

RECORD_FORMAT_VERSION = 1


class Outputs:
    """Construction and `write` are collective."""

    def __init__(self, solution: Solution, image: Opened, task: Task, settings: Settings) -> None:
        self._solution, self._image, self._task, self._settings = solution, image, task, settings
        self._comm, self._size = solution.grid.comm, solution.scaling.full
        self._bands = Bands(solution, image.source)
        self._upright = Placement.of(self._size, 1, (0, 0), y_up=True)

    @phase("writing")
    def write(self) -> None:
        for name, ending in (self._settings.endings | {"record": RECORD}).items():
            self._write(name, self._settings.folder / (self._task.stem + ending))

    def _write(self, name: str, path: Path) -> None:
        comm, size, bands = self._comm, self._size, self._bands
        channels = self._image.source.layout.channels
        match name:
            case "edges":
                write_png(comm, path, size, bands.edges())
            case "overlay":
                write_png(comm, path, (*size, 3), bands.overlay())
            case "smooth":
                write_png(comm, path, (*size, 3) if bands.is_colour else size, bands.smooth())
            case "strength":
                write_npy(comm, path, size, bands.rows, bands.strength())
            case "u":
                write_npy(
                    comm, path, (*size, channels)[: 2 + (channels > 1)], bands.rows, bands.u()
                )
            case "strips":
                vectors.write_strips_csv(comm, path, self._solution.strips)
            case "xdmf" | "vtx":
                self._fields.write(path)
            case "npz":
                source, axis = self._image.source, self._image.channel_axis
                with failing_together(comm):
                    whole = np.atleast_3d(source.window(slice(None), slice(None)))
                result = gather(self._solution, source, source.layout.restore(whole), axis)
                on_root(comm, lambda: result.save(path))
            case "record":
                on_root(comm, lambda: self._write_record(path))
            case _:
                lines = self._lines
                on_root(comm, lambda: self._write_lines(name, path, lines))

    @cached_property
    def _lines(self) -> Lines:
        """On the first rank."""
        pieces = self._solution.outcome.pieces
        parts = self._comm.gather(pieces[pieces["covered"]])
        with failing_together(self._comm):
            return self._solution.lines(np.concatenate(parts)) if parts else NO_LINES

    def _write_lines(self, name: str, path: Path, lines: Lines) -> None:
        title = self._task.picture.path.name
        match name:
            case "svg":
                vectors.write_svg(path, self._size, title, *lines)
            case "geojson":
                vectors.write_geojson(path, title, *lines)
            case "segments":
                vectors.write_segments_csv(path, lines.segments, lines.segment_strengths)
            case "vtk":
                write_vtk_lines(path, lines.moved(self._upright.points))

    @cached_property
    def _fields(self) -> FunctionResult:
        """On the reduced grid, in the original's coordinates, upright."""
        solution, outcome = self._solution, self._solution.outcome
        f = load_block(self._comm, self._image.source, solution.scaling, solution.value_range)
        found = Findings(
            outcome.strips, outcome.history, *NO_LINES, outcome.parameters.as_dict(), outcome.solver
        )
        placement = solution.scaling.placement.then(self._upright)
        # Each rank has just the window that it will be asked for.
        windows = lambda *_: f.values, lambda *_: solution.u, lambda *_: solution.cut
        return on_grid(self._comm, placement, found, *windows)

    def _write_record(self, path: Path) -> None:
        outcome, names = self._solution.outcome, self._solution.outcome.history.dtype.names or ()
        record: dict[str, Any] = {
            "format_version": RECORD_FORMAT_VERSION,
            "input": describe_input(self._task.picture, self._settings.folder),
            "files": list(self._settings.endings.values()),
            "shape": self._image.source.layout.shape,
            "given": self._settings.given,
            "parameters": outcome.parameters.as_dict(),
            "value_range": self._solution.value_range,
            "versions": versions(),
            "ranks": self._comm.size,
            "solver": outcome.solver,
            "history": [dict(zip(names, row, strict=True)) for row in outcome.history.tolist()],
        }
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(record, indent=2, allow_nan=False) + "\n")

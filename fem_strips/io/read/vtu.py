"""The fields of VTK's unstructured grids: one file, a parallel set, or a series of either."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pyvista

from fem_strips.io.read.field_steps import CORNERS, LOWERED, SHAPES, FieldArrays, Step
from fem_strips.io.read.xdmf import parsed

# By VTK's cell type: linear, quadratic and Lagrange.
_TYPES = (5, 22, 34, 69), (9, 23, 28, 70), (10, 24, 71), (12, 25, 29, 72)
_SHAPES = {kind: shape for shape, kinds in zip(CORNERS, _TYPES, strict=True) for kind in kinds}
_LAGRANGE = {69, 70, 71, 72}
_NO_CELLS = re.compile(rb'NumberOfCells="0"')
_MARKS_OF_DOLFINX = {"vtkGhostType", "vtkOriginalCellIds"}


def vtu_fields(path: Path) -> dict[str, list[Step]]:
    steps = _data_sets(path) if path.suffix.lower() == ".pvd" else [(0.0, [path])]
    found = defaultdict(list)
    for time, files in steps:
        holders = defaultdict(list)
        for file in files:
            with file.open("rb") as stream:
                is_empty = _NO_CELLS.search(stream.read(4096))
            if is_empty and len(files) > 1:  # A rank without cells wrote this part.
                continue
            with _complaints():
                reader = pyvista.get_reader(file)
                names = [*reader.point_array_names, *reader.cell_array_names]
            for name in dict.fromkeys(name for name in names if not name.startswith("vtk")):
                holders[name].append(file)
        for name, parts in holders.items():
            found[name].append(Step(time, [partial(_read, file, name) for file in parts]))
    if not found and steps:
        _grid(steps[0][1][0])  # It may be damaged.
    return found


def _data_sets(path: Path) -> list[tuple[float, list[Path]]]:
    """The files of each step. Where one part comes again at one time, a new step begins."""
    steps, seen = defaultdict(list), Counter[object]()
    for entry in parsed(path).iter("DataSet"):
        time = float(entry.get("timestep", 0))
        part = time, *(entry.get(key, "") for key in ("part", "group", "name"))
        steps[time, seen[part]].append(path.parent / entry.get("file", ""))
        seen[part] += 1
    return [(time, files) for (time, _), files in steps.items()]


@contextmanager
def _complaints() -> Iterator[pyvista.VtkErrorCatcher]:
    """Collects them in silence. Debian 13's pyvista lacks the switch for VTK's own log."""
    caught = pyvista.VtkErrorCatcher(send_to_logging=False)  # There `as` would give None.
    with (
        getattr(pyvista, "vtk_verbosity", nullcontext)("off"),
        caught,
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        yield caught


def _grid(file: Path) -> pyvista.UnstructuredGrid:
    if file.suffix.lower() == ".pvtu":
        for piece in parsed(file).iter("Piece"):
            (file.parent / piece.get("Source", "")).open("rb").close()
    with _complaints() as caught:
        grid = pyvista.read(file)
    if caught.events or not isinstance(grid, pyvista.UnstructuredGrid) or grid.n_cells == 0:
        raise ValueError(f"{str(file)!r} holds no unstructured grid, or is cut short or damaged")
    return grid


def _read(file: Path, name: str) -> FieldArrays:
    grid = _grid(file)
    shapes = {_SHAPES.get(kind) for kind in np.unique(grid.celltypes).tolist()}
    if len(shapes) > 1 or (shape := shapes.pop()) is None:
        kinds = ", ".join(pyvista.CellType(kind).name for kind in np.unique(grid.celltypes))
        raise ValueError(f"{str(file)!r} has {kinds} cells, and not only {SHAPES}")
    is_own = np.asarray(grid.cell_data.get("vtkGhostType", np.zeros(grid.n_cells))) == 0
    starts = pyvista.convert_array(grid.GetCells().GetOffsetsArray())
    counts, warning = np.unique(np.diff(starts)), None
    if len(counts) > 1:
        counts, warning = np.array([CORNERS[shape]]), f"its cells differ in their order, {LOWERED}"
    cells = grid.cell_connectivity[starts[:-1][is_own, None] + np.arange(counts[0])]
    is_on_cells = name not in grid.point_data
    values = np.array(grid.cell_data[name][is_own] if is_on_cells else grid.point_data[name])
    is_by_dolfinx = grid.celltypes[0] in _LAGRANGE and set(grid.cell_data) >= _MARKS_OF_DOLFINX
    points, values = np.array(grid.points), values.reshape(len(values), -1)
    return FieldArrays(points, cells, shape, values, is_on_cells, is_by_dolfinx, True, warning)

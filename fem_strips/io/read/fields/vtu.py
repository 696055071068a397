"""The fields of VTK's unstructured grids: one file, a parallel set, or a series of either."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pyvista

from fem_strips.io.read.fields.parts import CELL_TYPES_IN_WORDS, CORNER_COUNTS, Part, Step
from fem_strips.io.read.fields.value_shapes import TensorLayout
from fem_strips.io.read.fields.xml_file import read_xml

# VTK's names for the linear, the quadratic and the Lagrange cells of each of Basix's types.
_VTK_CELL_TYPES = {
    "triangle": {"TRIANGLE", "QUADRATIC_TRIANGLE", "BIQUADRATIC_TRIANGLE", "LAGRANGE_TRIANGLE"},
    "quadrilateral": {"QUAD", "QUADRATIC_QUAD", "BIQUADRATIC_QUAD", "LAGRANGE_QUADRILATERAL"},
    "tetrahedron": {"TETRA", "QUADRATIC_TETRA", "LAGRANGE_TETRAHEDRON"},
    "hexahedron": {
        "HEXAHEDRON",
        "QUADRATIC_HEXAHEDRON",
        "TRIQUADRATIC_HEXAHEDRON",
        "LAGRANGE_HEXAHEDRON",
    },
}

# A .vtu file states its number of cells within so many bytes of its start.
_HEADER_BYTES = 4096


def vtu_fields(path: Path) -> dict[str, list[Step]]:
    """List the steps of each field, in the order of the file."""
    steps = _steps_of_series(path) if path.suffix.lower() == ".pvd" else [(0.0, [path])]
    fields = defaultdict(list)
    for time, files in steps:
        readers_by_field = defaultdict(list)
        for file in files:
            if _has_no_cells(file) and len(files) > 1:  # A rank without cells wrote this part.
                continue
            for name in _field_names(file):
                readers_by_field[name].append(partial(_read_part, file, name))
        for name, readers in readers_by_field.items():
            fields[name].append(Step(time, readers))

    if steps and not fields:
        # VTK finds no fields in a damaged file either, and only complains once it reads the grid.
        _, first_files = steps[0]
        _read_grid(first_files[0])
    return fields


def _steps_of_series(path: Path) -> list[tuple[float, list[Path]]]:
    """List the time and the files of each step. A part that comes again at one time begins one."""
    files_by_step = defaultdict(list)
    repeats = Counter[object]()
    for entry in read_xml(path).iter("DataSet"):
        time = float(entry.get("timestep", 0))
        part = (time, entry.get("part", ""), entry.get("group", ""), entry.get("name", ""))
        files_by_step[time, repeats[part]].append(path.parent / entry.get("file", ""))
        repeats[part] += 1
    return [(time, files) for (time, _), files in files_by_step.items()]


def _has_no_cells(file: Path) -> bool:
    """Tell from its header whether a file has no cells. Raise an OSError if it cannot be opened."""
    with file.open("rb") as stream:
        return b'NumberOfCells="0"' in stream.read(_HEADER_BYTES)


def _field_names(file: Path) -> list[str]:
    """List the arrays of a file, other than VTK's own."""
    with _catching_vtk_errors():
        reader = pyvista.get_reader(file)
        names = dict.fromkeys([*reader.point_array_names, *reader.cell_array_names])
    return [name for name in names if not name.startswith("vtk")]


@contextmanager
def _catching_vtk_errors() -> Iterator[pyvista.VtkErrorCatcher]:
    """Collect VTK's errors, which it would only print."""
    # Debian 13's pyvista lacks the switch for VTK's log, and its catcher gives None to an `as`.
    verbosity = getattr(pyvista, "vtk_verbosity", nullcontext)
    catcher = pyvista.VtkErrorCatcher(send_to_logging=False)
    with verbosity("off"), catcher, warnings.catch_warnings(action="ignore", category=UserWarning):
        yield catcher


def _read_grid(file: Path) -> pyvista.UnstructuredGrid:
    """Read a .vtu or a .pvtu file, or raise an error if any of it is missing or damaged."""
    if file.suffix.lower() == ".pvtu":
        for piece in read_xml(file).iter("Piece"):
            source = file.parent / piece.get("Source", "")
            source.open("rb").close()  # VTK would not say which piece is missing.
    with _catching_vtk_errors() as caught:
        grid = pyvista.read(file)
    # DOLFINx marks any vector for drawing as arrows. VTK objects unless it has three components,
    # but reads it all the same.
    errors = [event for event in caught.events if "Can not set attribute" not in str(event)]
    if errors or not isinstance(grid, pyvista.UnstructuredGrid) or grid.n_cells == 0:
        raise ValueError(f"{str(file)!r} holds no unstructured grid, or is cut short or damaged")
    return grid


def _read_part(file: Path, name: str) -> Part:
    """Read a field of a .vtu or a .pvtu file, with the mesh but without its ghost cells."""
    grid = _read_grid(file)
    cell_type = _cell_type(file, grid)
    ghost_types = grid.cell_data.get("vtkGhostType", np.zeros(grid.n_cells))
    is_owned = np.asarray(ghost_types) == 0

    offsets = pyvista.convert_array(grid.GetCells().GetOffsetsArray())
    node_counts = np.unique(np.diff(offsets))
    has_one_order = len(node_counts) == 1
    node_count = node_counts[0] if has_one_order else CORNER_COUNTS[cell_type]
    first_nodes = offsets[:-1][is_owned]
    cells = grid.cell_connectivity[first_nodes[:, None] + np.arange(node_count)]

    is_on_cells = name not in grid.point_data
    values = grid.cell_data[name][is_owned] if is_on_cells else grid.point_data[name]
    return Part(
        points=np.array(grid.points),
        cells=cells,
        cell_type=cell_type,
        values=np.array(values).reshape(len(values), -1),
        is_on_cells=is_on_cells,
        tensor_layout=_tensor_layout(grid),
        may_repeat_points=True,
        why_lowered=None if has_one_order else "its cells differ in their order",
    )


def _cell_type(file: Path, grid: pyvista.UnstructuredGrid) -> str:
    """Return Basix's name for a grid's cells, or raise a ValueError unless all are of one type."""
    names = [pyvista.CellType(number).name for number in np.unique(grid.celltypes)]
    for cell_type, vtk_names in _VTK_CELL_TYPES.items():
        if vtk_names.issuperset(names):
            return cell_type
    raise ValueError(
        f"{str(file)!r} has {', '.join(names)} cells, and not only {CELL_TYPES_IN_WORDS}"
    )


def _tensor_layout(grid: pyvista.UnstructuredGrid) -> TensorLayout:
    """Tell how a grid stores tensors. DOLFINx's have Lagrange cells, and two arrays about them."""
    has_lagrange_cells = pyvista.CellType(grid.celltypes[0]).name.startswith("LAGRANGE")
    has_dolfinx_arrays = {"vtkGhostType", "vtkOriginalCellIds"}.issubset(grid.cell_data)
    return TensorLayout.PACKED if has_lagrange_cells and has_dolfinx_arrays else TensorLayout.MATRIX

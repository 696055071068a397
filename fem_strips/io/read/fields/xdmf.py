"""The fields of an XDMF file. DOLFINx cannot read its own, and VTK's reader crashes on them.

The file is a tree of grids. A temporal collection holds steps, and a spatial one the parts of a
step. The leaves are uniform grids, whose attributes are the fields.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from fem_strips.io.read.fields.parts import CELL_TYPES_IN_WORDS, CORNER_COUNTS, Part, Step
from fem_strips.io.read.fields.value_shapes import TensorLayout
from fem_strips.io.read.fields.xdmf_arrays import read_rows
from fem_strips.io.read.fields.xdmf_meshes import holds, holds_tags, mesh_of, pointer_of
from fem_strips.io.read.fields.xml_file import read_xml


class _Occurrence(NamedTuple):
    """A field at one time, below one of the grids at the top of the tree."""

    time: float
    top: Element
    parts: list[tuple[Element, Element]]  # Each is a uniform grid, and its attribute.


def xdmf_fields(path: Path) -> dict[str, list[Step]]:
    """List the steps of each field, in the order of the file."""
    root = read_xml(path)
    fields = {}
    for name, occurrences in _occurrences_by_field(root).items():
        tops_at_time = defaultdict(list)
        for occurrence in occurrences:
            tops_at_time[occurrence.time].append(occurrence.top)

        steps = []
        for time, _, parts in occurrences:
            tops = list(dict.fromkeys(tops_at_time[time]))
            if len(tops) > 1:  # The file's other fields can still be read.
                steps.append(Step(time, [partial(_refuse_namesakes, path, name, tops)]))
            else:
                steps.append(Step(time, [partial(_read_part, path, root, *part) for part in parts]))
        fields[name] = steps
    return fields


def _occurrences_by_field(root: Element) -> dict[str, list[_Occurrence]]:
    occurrences = defaultdict(list)
    for top in root.iterfind("Domain/Grid"):
        for time, grids in _steps_below(top, 0.0):
            parts_by_field = defaultdict(list)
            for grid in grids:
                for attribute in grid.iterfind("Attribute"):
                    parts_by_field[attribute.get("Name", "")].append((grid, attribute))
            for name, parts in parts_by_field.items():
                # Our own files have tags twice: as a field for viewers, and then for DOLFINx.
                is_repeated = name in occurrences and holds_tags(grids[0])
                if not is_repeated:
                    occurrences[name].append(_Occurrence(time, top, parts))
    return occurrences


def _steps_below(grid: Element, time: float) -> Iterator[tuple[float, list[Element]]]:
    """Yield the time and the uniform grids of each step. A grid without a time has `time`."""
    stamp = grid.find("Time")
    if stamp is not None:
        time = float(stamp.get("Value", 0))
    if grid.get("GridType", "Uniform") == "Uniform":
        yield time, [grid]
        return

    steps = [step for child in grid.iterfind("Grid") for step in _steps_below(child, time)]
    if grid.get("CollectionType") == "Temporal":
        yield from steps
        return
    grids_at_time = defaultdict(list)
    for time_of_part, grids in steps:
        grids_at_time[time_of_part].extend(grids)
    yield from grids_at_time.items()


def _refuse_namesakes(path: Path, name: str, grids: list[Element]) -> Part:
    """Raise the ValueError for several grids that each have a field of this name at one time."""
    grid_names = " and ".join(repr(grid.get("Name")) for grid in grids)
    raise ValueError(
        f"{str(path)!r} has a field {name!r} on each of the grids {grid_names}: give them "
        "different names, or put the grids into a spatial collection if they are one mesh"
    )


def _read_part(path: Path, root: Element, grid: Element, attribute: Element) -> Part:
    """Read an attribute of a uniform grid, with its mesh."""
    centre = attribute.get("Center", "Node")
    if centre not in ("Node", "Cell"):
        raise ValueError(f"the field in {str(path)!r} lies neither on nodes nor on cells: {centre}")

    mesh = mesh_of(path, root, grid, attribute)
    # Tags have cells of their own, whose nodes are those of their mesh.
    grid_with_cells = grid if holds(grid, "Topology") else mesh
    return Part(
        cell_type=_cell_type(path, grid_with_cells),
        points=read_rows(path, _child(path, mesh, "Geometry")),
        cells=read_rows(path, _child(path, grid_with_cells, "Topology")).astype(np.int64),
        values=read_rows(path, attribute),
        is_on_cells=centre == "Cell",
        tensor_layout=_tensor_layout(grid, attribute),
    )


def _child(path: Path, grid: Element, tag: str) -> Element:
    child = grid.find(tag)
    if child is None:
        raise ValueError(f"{str(path)!r} holds no mesh: a grid lacks its {tag}")
    return child


def _cell_type(path: Path, grid: Element) -> str:
    """Return Basix's name for a grid's cells. XDMF adds their number of nodes, as in Triangle_6."""
    topology = _child(path, grid, "Topology")
    stated = topology.get("TopologyType") or topology.get("Type") or "unknown"
    cell_type, _, _ = stated.lower().partition("_")
    if cell_type not in CORNER_COUNTS:
        raise ValueError(
            f"the field in {str(path)!r} lies on {stated} cells, and not on {CELL_TYPES_IN_WORDS}"
        )
    return cell_type


def _tensor_layout(grid: Element, attribute: Element) -> TensorLayout:
    """Tell how an attribute stores tensors. DOLFINx's is known by its key in HDF5 or its XPath."""
    if attribute.get("AttributeType") == "Vector":
        return TensorLayout.NONE
    has_dolfinx_key = ".h5:/Function/" in attribute.findtext("DataItem", "")
    has_dolfinx_pointer = pointer_of(grid).startswith("xpointer(/Xdmf/Domain/Grid")
    return TensorLayout.PACKED if has_dolfinx_key or has_dolfinx_pointer else TensorLayout.MATRIX

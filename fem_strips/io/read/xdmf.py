"""The fields of an XDMF file. DOLFINx cannot read its own, and VTK's reader crashes on them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem_strips.io.read.field_steps import CORNERS, SHAPES, FieldArrays, Step
from fem_strips.io.read.hdf5 import read_dataset
from fem_strips.runtime.arrays import Array

_NESTED = "Domain", "Grid"
_FIRST_MESH = re.compile(r"Domain/Grid(\[@GridType='Uniform'\]\[1\])?/")
_CONDITION = re.compile(r"""@(\w+)\s*=\s*(['"])(.*?)\2|\[(\d+)""")
_BY_DOLFINX = re.compile(r":/Function/|xpointer\(/Xdmf/Domain/Grid")


def parsed(path: Path) -> Element:
    try:
        return ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{str(path)!r} is not XML, or is cut short ({error})") from error


def xdmf_fields(path: Path) -> dict[str, list[Step]]:
    root, found = parsed(path), defaultdict(list)
    for time, grids in _steps(root, 0.0):
        parts = defaultdict(list)
        for grid in grids:
            for attribute in grid.findall("Attribute"):
                parts[attribute.get("Name", "")].append(partial(_read, path, root, grid, attribute))
        for name, reads in parts.items():
            # Tags that stand beside a field of their name are that field again.
            if not (name in found and _are_tags(grids[0])):
                found[name].append(Step(time, reads))
    return found


def _steps(element: Element, time: float) -> Iterator[tuple[float, list[Element]]]:
    """The grids of each step. Those of a spatial collection are the parts of one."""
    time = next((float(stamp.get("Value", 0)) for stamp in element.findall("Time")), time)
    if element.tag == "Grid" and element.get("GridType", "Uniform") == "Uniform":
        yield time, [element]
        return
    inner = [step for child in element if child.tag in _NESTED for step in _steps(child, time)]
    if element.tag != "Grid" or element.get("CollectionType") == "Temporal":
        yield from inner
        return
    for at in dict.fromkeys(at for at, _ in inner):
        yield at, [grid for other, grids in inner if other == at for grid in grids]


def _are_tags(grid: Element) -> bool:
    return any("/MeshTags/" in (item.text or "") for item in grid.iter("DataItem"))


def _pointed_to(root: Element, pointer: str) -> Element | None:
    """The first grid on an XPath. ElementTree's own would count `[2]` among all siblings."""
    found = list(root.iterfind("Domain"))
    for slashes, conditions in re.findall(r"(/+)Grid((?:\[.*?\])*)", pointer):
        path = "Grid" if slashes == "/" else ".//Grid"
        found = [grid for parent in found for grid in parent.iterfind(path)]
        for name, _, value, place in _CONDITION.findall(conditions):
            if place:
                found = found[int(place) - 1 :][:1]
            else:
                found = [grid for grid in found if grid.get(name) == value]
    return next((grid for grid in found if grid.find("Geometry") is not None), None)


def _read(path: Path, root: Element, grid: Element, attribute: Element) -> FieldArrays:
    if (centre := attribute.get("Center", "Node")) not in ("Node", "Cell"):
        raise ValueError(f"the field in {str(path)!r} lies neither on nodes nor on cells: {centre}")
    values = _array(path, attribute)
    mesh, warning = _mesh_of(
        path, root, grid, "Topology" if centre == "Cell" else "Geometry", len(values)
    )
    topology = (grid if _has(grid, "Topology") else mesh).find("Topology")
    if topology is None or (geometry := mesh.find("Geometry")) is None:
        raise ValueError(f"{str(path)!r} holds no mesh")
    kind = topology.get("TopologyType") or topology.get("Type") or "unknown"
    if (shape := kind.lower().partition("_")[0]) not in CORNERS:
        raise ValueError(f"the field in {str(path)!r} lies on {kind} cells, and not on {SHAPES}")
    points, cells = _array(path, geometry), _array(path, topology).astype(np.int64)
    marks = (each.get("xpointer") or (each.text or "")[:1000] for each in grid.iter())
    is_by_dolfinx = any(map(_BY_DOLFINX.search, marks))
    return FieldArrays(
        points, cells, shape, values, centre == "Cell", is_by_dolfinx, warning=warning
    )


def _mesh_of(
    path: Path, root: Element, grid: Element, part: str, count: int
) -> tuple[Element, str | None]:
    """That of a field with a value for each of the `count` rows of a `part`, and any doubt.

    Unless it is told the mesh, DOLFINx refers every field to the first, whichever it lies on.
    """
    if _has(grid, "Geometry"):
        return grid, None
    meshes = [g for g in root.iter("Grid") if _has(g, "Geometry") and not _are_tags(g)]
    fitting = [g for g in meshes if any(_shape(each)[:1] == [count] for each in g.findall(part))]
    if len(meshes) > 1 and _has(grid, "Topology"):  # Tags, which may cover a part of their mesh.
        fitting = [g for g in meshes if _cell_set(path, grid) <= _cell_set(path, g)]
    pointer = next(filter(None, (each.get("xpointer") for each in grid)), "")
    named = _pointed_to(root, pointer)
    doubt = f"the field fits the meshes {' and '.join(repr(g.get('Name')) for g in fitting)}"
    if named is None or (fitting and named not in fitting):
        if len(fitting) > 1:
            raise ValueError(f"{str(path)!r} does not name the field's mesh, and {doubt}")
        return [*fitting, *meshes, grid][0], None
    if len(fitting) < 2 or not _FIRST_MESH.search(pointer):
        return named, None
    return named, f"{doubt}, and the file refers it to the first; give a mesh_xpath to name another"


def _cell_set(path: Path, grid: Element) -> set[bytes]:
    cells = (_array(path, each).astype(np.int64) for each in grid.findall("Topology"))
    return {row.tobytes() for each in cells for row in each}


def _has(grid: Element, part: str) -> bool:
    return grid.find(f"{part}/DataItem") is not None


def _shape(part: Element) -> list[int]:
    lengths = [item.get("Dimensions", "") for item in part.findall("DataItem")]
    return [int(length) for length in "".join(lengths[:1]).split()]


def _array(path: Path, part: Element) -> Array:
    item = part.find("DataItem")
    if item is None or not (text := (item.text or "").strip()):
        raise ValueError(f"{str(path)!r} has a {part.tag} without data")
    if item.get("Format", "XML") == "HDF":
        name, key, *_ = *re.split(r"(?<=\.h5):" if ".h5:" in text else ":", text, maxsplit=1), ""
        values = read_dataset(path.parent / name, key)
    else:
        values = np.array(text.split(), float)
    shape = _shape(part) or [len(values)]
    if values.size != np.prod(shape):
        raise ValueError(
            f"{str(path)!r} promises {shape} values for a {part.tag}, not {values.size}"
        )
    return values.reshape(shape[0], -1)

"""The fields of an XDMF file. DOLFINx cannot read its own, and VTK's reader crashes on them."""

import errno
import os
from collections import defaultdict
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem_strips.io.read.field_steps import FieldArrays, Step
from fem_strips.runtime.arrays import Array

_CORNERS = {"triangle": 3, "quadrilateral": 4}


def parsed(path: Path) -> Element:
    try:
        return ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{str(path)!r} is not XML, or is cut short ({error})") from error


def xdmf_fields(path: Path) -> dict[str, list[Step]]:
    grids = [g for g in parsed(path).iter("Grid") if g.get("GridType", "Uniform") == "Uniform"]
    found = defaultdict(list)
    for grid in grids:
        time = next((float(stamp.get("Value", 0)) for stamp in grid.findall("Time")), 0.0)
        for attribute in grid.findall("Attribute"):
            read = partial(_read, path, grids, grid, attribute)
            found[attribute.get("Name", "")].append(Step(time, read))
    return found


def _read(path: Path, grids: list[Element], grid: Element, attribute: Element) -> FieldArrays:
    # A grid that lacks a part includes that of the mesh which it names, or else of the first.
    pointers = "".join(child.get("xpointer", "") for child in grid)
    meshes = [grid, *(g for g in grids if f"@Name='{g.get('Name')}'" in pointers), *grids]
    topology, geometry = (
        next((part for mesh in meshes if (part := mesh.find(tag)) is not None), None)
        for tag in ("Topology", "Geometry")
    )
    if topology is None or geometry is None:
        raise ValueError(f"{str(path)!r} holds no mesh")
    kind = topology.get("TopologyType") or topology.get("Type") or "unknown"
    if (corners := _CORNERS.get(kind.lower().partition("_")[0])) is None:
        raise ValueError(
            f"the field in {str(path)!r} lies on {kind} cells, and fem_strips needs triangles or "
            "quadrilaterals"
        )
    if (centre := attribute.get("Center", "Node")) not in ("Node", "Cell"):
        raise ValueError(f"the field in {str(path)!r} lies neither on nodes nor on cells: {centre}")
    points, cells, values = (_array(path, part) for part in (geometry, topology, attribute))
    return FieldArrays(points, cells[:, :corners].astype(np.int64), values, centre == "Cell")


def _array(path: Path, part: Element) -> Array:
    item = part.find("DataItem")
    if item is None or not (text := (item.text or "").strip()):
        raise ValueError(f"{str(path)!r} has a {part.tag} without data")
    if item.get("Format", "XML") == "HDF":
        name, _, key = text.partition(":")
        values = _dataset(path.parent / name, key)
    else:
        values = np.array(text.split(), float)
    shape = [int(length) for length in item.get("Dimensions", str(len(values))).split()]
    if values.size != np.prod(shape):
        raise ValueError(
            f"{str(path)!r} promises {shape} values for a {part.tag}, not {values.size}"
        )
    return values.reshape(shape[0], -1)


def _dataset(file: Path, key: str) -> Array:
    import h5py

    if not file.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(file))
    try:
        with h5py.File(file, "r", locking=False) as opened:  # The simulation may still hold it.
            return np.asarray(opened[key])
    except (OSError, KeyError) as error:
        raise ValueError(f"{str(file)!r} is cut short or damaged ({error})") from error

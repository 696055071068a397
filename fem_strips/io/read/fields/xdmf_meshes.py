"""The mesh on which a field of an XDMF file lies.

A field's grid either holds its mesh, or includes that of another grid by an XPath. Unless it is
given one, DOLFINx writes an XPath to the first mesh, whichever the field lies on. So that XPath
says nothing, and the field must then fit just one mesh.
"""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem_strips.io.read.fields.xdmf_arrays import declared_shape, read_rows

# How the XPaths begin that DOLFINx writes by default, for functions and for tags.
_DEFAULT_POINTERS = (
    "xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/",
    "xpointer(/Xdmf/Domain/Grid/",
)

# One step of an XPath, such as //Grid[@Name='mesh'][1], and one of its conditions.
_XPATH_STEP = re.compile(r"(?P<slashes>/+)Grid(?P<conditions>(?:\[.*?\])*)")
_XPATH_CONDITION = re.compile(
    r"""@(?P<attribute>\w+)\s*=\s*(?P<quote>['"])(?P<value>.*?)(?P=quote)|\[(?P<position>\d+)"""
)


def holds(grid: Element, tag: str) -> bool:
    """Tell whether a grid has data of its own for its "Geometry" or its "Topology"."""
    return grid.find(f"{tag}/DataItem") is not None


def holds_tags(grid: Element) -> bool:
    """Tell whether a grid is one that DOLFINx's `write_meshtags` has written."""
    return any("/MeshTags/" in (item.text or "") for item in grid.iter("DataItem"))


def pointer_of(grid: Element) -> str:
    """Return the XPath by which a grid includes its mesh, or "" if it has none."""
    include = grid.find("*[@xpointer]")
    return "" if include is None else include.attrib["xpointer"]


def mesh_of(path: Path, root: Element, grid: Element, attribute: Element) -> Element:
    """Find the grid with the points on which a field lies.

    Args:
        path: The file.
        root: The root of its XML.
        grid: The grid of the field.
        attribute: The field.

    Raises:
        ValueError: If there is no such grid, or if the file leaves open which it is.
    """
    if holds(grid, "Geometry"):
        return grid
    pointer = pointer_of(grid)
    named = [] if pointer.startswith(_DEFAULT_POINTERS) else _grids_at(root, pointer)
    meshes = _meshes_among(named) or _meshes_among(list(root.iter("Grid")))
    if len(meshes) > 1:
        meshes = [mesh for mesh in meshes if _fits(path, grid, attribute, mesh)]

    name = attribute.get("Name")
    if not meshes:
        raise ValueError(f"{str(path)!r} holds no mesh that fits the field {name!r}")
    if len(meshes) > 1:
        mesh_names = " and ".join(repr(mesh.get("Name")) for mesh in meshes)
        argument = "geometry_xpath" if holds(grid, "Topology") else "mesh_xpath"
        raise ValueError(
            f"{str(path)!r} does not say which mesh the field {name!r} lies on, and it fits "
            f"{mesh_names}: write it with a {argument} that has its mesh's name, or write each "
            "mesh to a file of its own"
        )
    return meshes[0]


def _meshes_among(grids: list[Element]) -> list[Element]:
    """Keep the grids that have points, except for tags, which only repeat those of their mesh."""
    return [grid for grid in grids if holds(grid, "Geometry") and not holds_tags(grid)]


def _grids_at(root: Element, pointer: str) -> list[Element]:
    """Follow the steps of an XPath that lead through grids.

    ElementTree cannot do that, since it counts a position such as [2] among all siblings, and not
    among those that meet the conditions before it.
    """
    grids = root.findall("Domain")
    for step in _XPATH_STEP.finditer(pointer):
        below = "Grid" if step["slashes"] == "/" else ".//Grid"
        grids = [grid for parent in grids for grid in parent.iterfind(below)]
        for condition in _XPATH_CONDITION.finditer(step["conditions"]):
            if condition["position"]:
                position = int(condition["position"])
                grids = grids[position - 1 : position]
            else:
                key, value = condition.group("attribute", "value")
                grids = [grid for grid in grids if grid.get(key) == value]
    return grids


def _fits(path: Path, grid: Element, attribute: Element, mesh: Element) -> bool:
    """Tell whether the field `attribute` of a `grid` might lie on `mesh`."""
    if holds(grid, "Topology"):  # Tags list their own cells, which may be few of the mesh's.
        return _cell_set(path, grid) <= _cell_set(path, mesh)
    holder = mesh.find("Topology" if attribute.get("Center") == "Cell" else "Geometry")
    return holder is not None and declared_shape(holder)[:1] == declared_shape(attribute)[:1]


def _cell_set(path: Path, grid: Element) -> set[bytes]:
    """Return the nodes of each of a grid's cells, in a form that can be compared."""
    topology = grid.find("Topology")
    if topology is None:
        return set()
    return {cell.tobytes() for cell in read_rows(path, topology).astype(np.int64)}

"""Writes a mesh with fields and tags as XDMF, with its arrays in an HDF5 file beside it.

The arrays are laid out as DOLFINx's `XDMFFile` does it, so that it can read the mesh and the tags.
We do not write with that class, for two reasons. A full disk leaves its ranks waiting. And it gives
each field a grid of its own through XInclude, on which VTK's Xdmf reader crashes.
"""

import shutil
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from dolfinx import fem, mesh
from dolfinx.io.utils import cell_perm_vtk

from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.fem.fields import Fields
from fem_strips.fem.nodal import at_nodes
from fem_strips.io.atomic import replacing
from fem_strips.io.write.hdf5 import DistributedArray, write_data_sets
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.io.write.text import percent_encoded
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.mpi.failures import on_root

# XDMF's name for each shape of cell, and the number of its corners.
_TOPOLOGY_TYPES = {
    mesh.CellType.interval: ("PolyLine", 2),
    mesh.CellType.triangle: ("Triangle", 3),
    mesh.CellType.quadrilateral: ("Quadrilateral", 4),
    mesh.CellType.tetrahedron: ("Tetrahedron", 4),
    mesh.CellType.hexahedron: ("Hexahedron", 8),
}

_FACET_TYPES = {
    mesh.CellType.triangle: mesh.CellType.interval,
    mesh.CellType.quadrilateral: mesh.CellType.interval,
    mesh.CellType.tetrahedron: mesh.CellType.triangle,
    mesh.CellType.hexahedron: mesh.CellType.quadrilateral,
}

# XDMF's name for values with no, one and two axes.
_ATTRIBUTE_TYPES = ("Scalar", "Vector", "Tensor")


def write_xdmf(path: Path, fields: Fields, tags: Sequence[mesh.MeshTags] = ()) -> None:
    """Write the fields of a result with its cell tags. Collective.

    Further `tags` of the cells are written both as fields, for viewers, and as tags, for DOLFINx.
    """
    document = _Document(path, fields.mesh)
    for function in fields.f, fields.u:
        document.add_nodal_field(at_nodes(function))
    document.add_cell_field(fields.v)
    for each in tags:
        document.add_cell_field(fields.as_function(each))
    for each in fields.cell_tags, *tags:
        document.add_tags(each)
    document.write()


def write_mesh_xdmf(path: Path, data: TaggedMesh) -> None:
    """Write a mesh with all the tags that it has. Collective."""
    document = _Document(path, data.mesh)
    all_tags = data.cell_tags, data.facet_tags, data.phase_tags, data.label_tags, data.boundary_tags
    for tags in all_tags:
        if tags is not None:
            document.add_tags(tags)
    document.write()


def data_files_of(path: Path) -> list[Path]:
    """List the names of an XDMF file's HDF5 file. The last is the one that the XML refers to.

    There are two if the name has a colon, since that would end it in a reference. DOLFINx opens the
    file that is named like the XDMF file, and viewers follow the reference.
    """
    stems = dict.fromkeys([path.stem, percent_encoded(path.stem, ":")])
    return [path.with_name(f"{stem}.h5") for stem in stems]


class _Document:
    """The XML and the arrays of a file that is being put together. All methods are collective."""

    def __init__(self, path: Path, domain: mesh.Mesh) -> None:
        self._path = path
        self._mesh = domain
        self._arrays: dict[str, DistributedArray] = {}

        cell_nodes = geometry_dofmap(domain)[: owned_cells(domain)]
        self._cells = self._topology("/Mesh/mesh/topology", domain.topology.cell_type, cell_nodes)
        self._geometry = self._point_positions()

        self._root = Element("Xdmf", Version="3.0")
        self._grids = SubElement(self._root, "Domain")
        self._main_grid = self._add_grid("mesh", self._cells)
        SubElement(self._main_grid, "Time", Value="0")  # pyvista's reader needs one.

    def add_nodal_field(self, function: fem.Function) -> None:
        """Add a function that has a dof at each node of the geometry."""
        geometry = self._mesh.geometry
        dof_of_node = np.empty(len(geometry.x), np.int32)
        dof_of_node[geometry_dofmap(self._mesh)] = function.function_space.dofmap.list
        self._add_field(function, dof_of_node[: geometry.index_map().size_local], "Node")

    def add_cell_field(self, function: fem.Function) -> None:
        """Add a function in DG0."""
        dof_of_cell = function.function_space.dofmap.list[: owned_cells(self._mesh), 0]
        self._add_field(function, dof_of_cell, "Cell")

    def add_tags(self, tags: mesh.MeshTags) -> None:
        """Add tags of cells or facets as a grid of their own, which `read_meshtags` looks for."""
        is_owned = tags.indices < self._mesh.topology.index_map(tags.dim).size_local
        grid = self._add_grid(tags.name, self._tagged_topology(tags, tags.indices[is_owned]))
        attribute = SubElement(
            grid, "Attribute", Name=tags.name, AttributeType="Scalar", Center="Cell"
        )
        values = tags.values[is_owned, None]
        attribute.append(self._data_item(f"/MeshTags/{tags.name}/Values", values))

    def write(self) -> None:
        """Write the files. None of them is replaced before all are complete."""
        comm = self._mesh.comm
        indent(self._root)
        xml = tostring(self._root, encoding="utf-8", xml_declaration=True)
        data_path, *other_names = data_files_of(self._path)
        with (
            SharedFile.created(comm, self._path, xml),
            SharedFile.created(comm, data_path) as data_file,
        ):
            write_data_sets(data_file, self._arrays)
            on_root(comm, lambda: _link(data_file.path, other_names))

    def _add_grid(self, name: str, topology: Element) -> Element:
        grid = SubElement(self._grids, "Grid", Name=name, GridType="Uniform")
        grid.extend([topology, self._geometry])
        return grid

    def _add_field(self, function: fem.Function, dofs: Ints, centre: str) -> None:
        axis_count = len(function.ufl_shape)
        attribute = SubElement(
            self._main_grid,
            "Attribute",
            Name=function.name,
            AttributeType=_ATTRIBUTE_TYPES[axis_count],
            Center=centre,
        )
        blocks = function.x.array.reshape(-1, function.function_space.dofmap.index_map_bs)
        values = _padded(blocks[dofs], width=3**axis_count)
        attribute.append(self._data_item(f"/Function/{function.name}/0", values))

    def _point_positions(self) -> Element:
        geometry = self._mesh.geometry
        points = geometry.x[: geometry.index_map().size_local, : geometry.dim]
        element = Element("Geometry", GeometryType="XYZ"[: geometry.dim])
        element.append(self._data_item("/Mesh/mesh/geometry", points))
        return element

    def _tagged_topology(self, tags: mesh.MeshTags, entities: Ints) -> Element:
        """Describe the owned `entities` that have tags. All cells share the mesh's topology."""
        domain = self._mesh
        cell_type = domain.topology.cell_type
        name = f"/MeshTags/{tags.name}/topology"
        if tags.dim < domain.topology.dim:
            domain.topology.create_connectivity(tags.dim, domain.topology.dim)
            domain.topology.create_connectivity(domain.topology.dim, tags.dim)
            facet_nodes = mesh.entities_to_geometry(domain, tags.dim, entities)
            return self._topology(name, _FACET_TYPES[cell_type], facet_nodes)
        untagged_count = domain.comm.allreduce(owned_cells(domain) - len(entities))
        if untagged_count == 0:
            return self._cells
        return self._topology(name, cell_type, geometry_dofmap(domain)[entities])

    def _topology(self, name: str, cell_type: mesh.CellType, local_nodes: Ints) -> Element:
        """Describe cells or facets by the local numbers of their nodes, in Basix's order."""
        node_count = local_nodes.shape[1]
        in_vtk_order = local_nodes[:, np.argsort(cell_perm_vtk(cell_type, node_count))]
        node_map = self._mesh.geometry.index_map()
        global_nodes = node_map.local_to_global(in_vtk_order.ravel()).reshape(-1, node_count)
        item = self._data_item(name, global_nodes)
        item.set("NumberType", "Int")

        shape_name, corner_count = _TOPOLOGY_TYPES[cell_type]
        element = Element(
            "Topology",
            TopologyType=shape_name if node_count == corner_count else f"{shape_name}_{node_count}",
            NumberOfElements=str(self._arrays[name].shape[0]),
            NodesPerElement=str(node_count),
        )
        element.append(item)
        return element

    def _data_item(self, name: str, own_rows: Array) -> Element:
        """Keep a two-dimensional array for the HDF5 file, and return the reference to it."""
        row_count = self._mesh.comm.allreduce(len(own_rows))
        column_count = own_rows.shape[1]
        self._arrays[name] = DistributedArray(own_rows, (row_count, column_count))
        item = Element("DataItem", Dimensions=f"{row_count} {column_count}", Format="HDF")
        # Without "./", VTK strips spaces and accents from the start of the file's name.
        item.text = f"./{data_files_of(self._path)[-1].name}:{name}"
        return item


def _padded(values: Floats, width: int) -> Floats:
    """Append zeros to rows that are shorter than `width`. Viewers know only 3-D vectors."""
    missing = max(width - values.shape[1], 0)
    return np.pad(values, ((0, 0), (0, missing)))


def _link(file: Path, names: list[Path]) -> None:
    """Give a file further names."""
    for name in names:
        with replacing(name) as temporary:
            try:
                temporary.hardlink_to(file)
            except OSError:  # Not every file system has links.
                shutil.copyfile(file, temporary)

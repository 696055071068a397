"""Our XDMF files hold the same arrays as those that DOLFINx writes itself."""

from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

from fem_strips.fem.compat import owned_cells
from fem_strips.fem.fields import Fields, tags_of
from fem_strips.fem.nodal import at_nodes
from fem_strips.io.write.xdmf import write_xdmf

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def unit_mesh(cell, degree):
    """A square or a cube whose geometry has this degree."""
    cell_type = mesh.CellType[cell]
    if mesh.cell_dim(cell_type) == 2:
        straight = mesh.create_unit_square(MPI.COMM_SELF, 3, 4, cell_type)
    else:
        straight = mesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 2, cell_type)
    dimension = straight.topology.dim
    element = basix.ufl.element(
        "P", cell, degree, basix.LagrangeVariant.equispaced, shape=(dimension,)
    )
    space = fem.functionspace(straight, element)
    nodes = space.tabulate_dof_coordinates()[:, :dimension]
    cells = space.dofmap.list.astype(np.int64)
    own = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[own], x=nodes[own], e=ufl.Mesh(element))


def fields_on(domain, shape):
    def function(name, degree):
        made = fem.Function(fem.functionspace(domain, ("P", degree, shape)), name=name)
        factors = np.arange(1, np.prod(shape, dtype=int) + 1)
        made.interpolate(lambda x: np.outer(factors, x[0] ** 2 + 3 * x[1] + 7 * x[2]))
        return made

    is_cut = np.arange(owned_cells(domain)) % 3 == 0
    cell_space = fem.functionspace(domain, ("DG", 0))
    return Fields.of(function("f", 2), function("u", 1), cell_space, is_cut, kappa=0.1)


def described(path):
    """Each topology, geometry and attribute of a file, with its XML attributes and its array."""
    entries = {}
    with h5py.File(path.with_suffix(".h5")) as data:
        for grid in ElementTree.parse(path).iter("Grid"):
            for element in grid:
                if (item := element.find("DataItem")) is None:
                    continue
                name = item.text.partition(":")[2]
                owner = name if element.tag == "Attribute" else grid.get("Name")
                entries[element.tag, owner] = element.attrib, item.attrib, data[name][...]
    return entries


@pytest.mark.parametrize(
    ("cell", "degree", "shape"),
    [
        ("triangle", 1, ()),
        ("triangle", 2, (2,)),
        ("triangle", 3, (2, 2)),
        ("quadrilateral", 1, (5,)),
        ("quadrilateral", 2, ()),
        ("tetrahedron", 2, (3, 3)),
        ("hexahedron", 1, (3,)),
        ("hexahedron", 2, ()),
    ],
)
def test_the_arrays_are_those_of_dolfinx(cell, degree, shape, common_path):
    domain = unit_mesh(cell, degree)
    fields = fields_on(domain, shape)
    numbers = np.arange(len(fields.cell_tags.values))
    tags = tags_of(domain, domain.topology.dim, numbers, "region_tags")

    write_xdmf(common_path / "ours.xdmf", fields, [tags])
    with io.XDMFFile(comm, common_path / "theirs.xdmf", "w") as file:
        file.write_mesh(domain)
        for function in at_nodes(fields.f), at_nodes(fields.u), fields.v, fields.as_function(tags):
            file.write_function(function)
        for each in fields.cell_tags, tags:
            file.write_meshtags(each, domain.geometry)
    comm.barrier()

    ours = described(common_path / "ours.xdmf")
    theirs = described(common_path / "theirs.xdmf")
    assert len(theirs) == 10
    for key, expected in theirs.items():
        np.testing.assert_equal(ours[key], expected, err_msg=str(key))

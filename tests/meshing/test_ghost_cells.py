"""Integrals over the interior facets of our meshes are right on any number of ranks."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from fields import measure, total

import fem_strips
from fem_strips.api.mesh_data import MeshData
from fem_strips.fem.compat import geometry_dofmap

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD
SIDE = 12
# The ranks' blocks may meet along these interfaces, or across them.
MIDDLE = SIDE // 2


def quadrants(dimension):
    """Four labels, which meet where x or y is in the middle."""
    *_, y, x = np.indices((SIDE,) * dimension)
    return 1 + (x >= MIDDLE) + 2 * (y >= MIDDLE)


@cache
def meshed(kind):
    """Return a mesh of the quadrants, and the length or the area of their interfaces."""
    if kind in ("pixels", "triangles", "periodic triangles"):
        result = fem_strips.detect(quadrants(2), feature="labels")
        if kind == "pixels":  # This mesh ends at the centres of the outer pixels.
            found = result.to_dolfinx()
            domain = found.u.function_space.mesh
            return MeshData(domain, found.region_tags, found.facet_tags), 2 * (SIDE - 1)
        return result.to_mesh(2, periodic="periodic" in kind), 2 * SIDE
    result = fem_strips.detect_volume(quadrants(3), feature="labels")
    if kind == "hexahedra":
        return result.to_dolfinx(), 2 * SIDE**2
    return result.to_mesh(3, periodic="periodic" in kind), 2 * SIDE**2


def as_function(tags, domain):
    """Take the tags of all local cells as they are, with no exchange that would mend the ghosts."""
    labels = fem.Function(fem.functionspace(domain, ("DG", 0)))
    assert len(tags.indices) == len(labels.x.array)
    labels.x.array[labels.function_space.dofmap.list[tags.indices, 0]] = tags.values
    return labels


def assert_tags_fit(data, interface_size):
    """The labels jump on all tagged facets and on no others, and ghosts have their owners' tags."""
    labels = as_function(data.cell_tags, data.mesh)
    dS = ufl.Measure("dS", data.mesh, subdomain_data=data.facet_tags)
    differs = ufl.conditional(abs(ufl.jump(labels)) > 0.5, 1.0, 0.0)
    assert measure(data, "dS", 1) == pytest.approx(interface_size, rel=0.01)
    assert total(differs * dS(1)) == pytest.approx(measure(data, "dS", 1))
    assert total(differs * dS) == pytest.approx(measure(data, "dS", 1))

    for tags in data.cell_tags, data.facet_tags:
        index_map = data.mesh.topology.index_map(tags.dim)
        values = np.zeros(index_map.size_local + index_map.num_ghosts, int)
        values[tags.indices] = tags.values
        of_owners = np.concatenate(comm.allgather(values[: index_map.size_local]))
        assert np.array_equal(values[index_map.size_local :], of_owners[index_map.ghosts])


KINDS = [
    "pixels",
    "triangles",
    "periodic triangles",
    "hexahedra",
    "tetrahedra",
    "periodic tetrahedra",
]


@pytest.mark.filterwarnings("ignore:the data are not periodic")
@pytest.mark.parametrize("kind", KINDS)
def test_interfaces_are_integrated_whole(kind):
    assert_tags_fit(*meshed(kind))


@pytest.mark.parametrize("kind", ["triangles", "hexahedra", "tetrahedra"])
def test_so_they_are_on_a_mesh_that_is_read_back(kind, common_path):
    data, interface_size = meshed(kind)
    data.write(common_path / "a.mesh.xdmf")
    with io.XDMFFile(comm, common_path / "a.mesh.xdmf", "r") as file:
        domain = file.read_mesh()
        domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
        cell_tags = file.read_meshtags(domain, "cell_tags")
        facet_tags = file.read_meshtags(domain, "facet_tags")
    assert_tags_fit(MeshData(domain, cell_tags, facet_tags), interface_size)


def test_a_crack_is_integrated_once_or_on_both_its_faces():
    image = np.ones((40, 60))
    image[20, 10:50] = 0
    result = fem_strips.detect(image, feature="dark")
    closed = measure(result.to_mesh(3), "dS", 2)
    assert closed == pytest.approx(40, rel=0.1)
    assert measure(result.to_mesh(3, split=True), "ds", 2) == pytest.approx(2 * closed)

    found = result.to_dolfinx()
    on_pixels = MeshData(found.u.function_space.mesh, found.region_tags, found.facet_tags)
    assert measure(on_pixels, "dS", 2) == pytest.approx(40, rel=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("shape", [(2, 2), (2, 4), (5, 3), (31, 30), (9, 40, 3)])
def test_a_mesh_of_pixels_has_each_facet_once_and_the_values_of_its_ghosts(shape, common_path):
    image = np.random.default_rng(0).random(shape)
    rows, columns = shape[:2]
    result = fem_strips.detect(image, repair=False)
    found = result.to_dolfinx()
    domain = found.f.function_space.mesh

    one = fem.Constant(domain, 1.0)
    inner_facets = (rows - 2) * (columns - 1) + (rows - 1) * (columns - 2)
    assert total(one * ufl.dS) == pytest.approx(inner_facets)
    assert total(one * ufl.ds) == pytest.approx(2 * (rows + columns - 2))
    assert total(one * ufl.dx) == pytest.approx((rows - 1) * (columns - 1))

    x, y, _ = found.f.function_space.tabulate_dof_coordinates().round().astype(int).T
    assert np.allclose(found.f.x.array, image[y, x].ravel())
    x, y, _ = domain.geometry.x[geometry_dofmap(domain)[:, 0]].round().astype(int).T
    assert np.array_equal(found.cell_tags.values, result.cut[y, x])

    found.write(common_path / "a.xdmf")
    stored = fem_strips.read_field(common_path / "a.xdmf", "f", comm=MPI.COMM_SELF)
    assert stored.function_space.mesh.topology.index_map(2).size_global == result.cut.size
    x, y, _ = stored.function_space.tabulate_dof_coordinates().round().astype(int).T
    assert np.allclose(stored.x.array, image[y, x].ravel())


@pytest.mark.parametrize("shape", [(2, 2), (2, 5), (13, 12), (2, 2, 5), (7, 6, 9)])
@pytest.mark.parametrize("on", ["nodes", "cells"])
def test_the_mesh_of_image_to_function_has_each_facet_once(shape, on):
    pixels = np.random.default_rng(0).random(shape)
    dimension = len(shape)
    options = {"spacing": (1, 1, 1)} if dimension == 3 else {}
    f = fem_strips.image_to_function(pixels, on=on, **options)

    points = f.function_space.tabulate_dof_coordinates()[:, :dimension]
    indices = points.round().astype(int).T[::-1]
    assert np.array_equal(f.x.array, pixels[*indices])

    cell_shape = np.array(shape) - (on == "nodes")
    inner_facets = sum(cell_shape.prod() // length * (length - 1) for length in cell_shape)
    one = fem.Constant(f.function_space.mesh, 1.0)
    assert total(one * ufl.dS) == pytest.approx(inner_facets)
    if on == "cells":
        variation = sum(np.abs(np.diff(pixels, axis=axis)).sum() for axis in range(dimension))
        assert total(abs(ufl.jump(f)) * ufl.dS) == pytest.approx(variation)

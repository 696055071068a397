"""Measures with ordered sides, and a user's tags on a new mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from drawn import distance
from fields import QUAD, circle, field, notched, total, unit_square

import fem_strips
from fem_strips import interface
from fem_strips.fem.compat import VERSION, owned_cells

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def flux_of_x(domain):
    return ufl.dot(ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain))("+")


def test_the_flux_of_x_out_of_a_droplet_is_twice_its_area():
    found = fem_strips.detect_function(field(unit_square(50), circle(0.25, 0.03)), level=0)
    data, twice = found.to_mesh(0.03), 2 * np.pi * 0.25**2
    flux = flux_of_x(data.mesh)
    assert total(flux * interface(data.phase_tags, 2, 1)) == pytest.approx(twice, rel=0.01)
    assert total(flux * interface(data.cell_tags, 1, 2)) == pytest.approx(-twice, rel=0.01)
    assert total(1 * interface(data.cell_tags, 1, 2)) == pytest.approx(np.pi / 2, rel=0.01)
    own = found.f.function_space.mesh
    cells = total(1 * ufl.dx(2, domain=own, subdomain_data=found.phase_tags))
    assert total(flux_of_x(own) * interface(found.phase_tags, 2, 1)) == pytest.approx(2 * cells)


def test_the_flux_out_of_a_ball():
    ball = distance((16, 16, 16), (7.3, 8, 7.5)) < 5.5
    result = fem_strips.detect_volume(ball)
    for data in result.to_mesh(2), result.to_dolfinx():
        flux = total(flux_of_x(data.mesh) * interface(data.phase_tags, 2, 1))
        assert flux == pytest.approx(3 * ball.sum(), rel=0.01)


def stripes(domain):
    """1 to 4 from left to right, on the owned cells alone."""
    cells = np.arange(owned_cells(domain), dtype=np.int32)
    x = mesh.compute_midpoints(domain, 2, cells)[:, 0]
    return mesh.meshtags(domain, 2, cells, 1 + (4 * x).astype(np.int32))


def test_interfaces_of_a_users_own_tags_stand_in_one_form():
    tags = stripes(domain := unit_square(8, QUAD))
    flux = flux_of_x(domain)
    form = flux * interface(tags, 1, 2) + 10 * flux * interface(tags, [4], [1, 3])
    assert total(form + flux * interface(tags, 1, 2)) == pytest.approx(2 * 0.25 - 10 * 0.75)
    if VERSION >= (0, 10):
        assert total(flux * interface(tags, 2, 3) + 1 * ufl.dS(domain)) == pytest.approx(0.5 + 14)
    assert total(1 * interface(tags, [1, 3], 2, domain=domain)) == pytest.approx(2)
    with pytest.warns(UserWarning, match="tagged 1 and 3 have no facet in common"):
        assert total(flux * interface(tags, 1, 3)) == 0


def test_an_interface_that_cannot_be_is_refused_with_the_cause():
    tags = stripes(domain := unit_square(8))
    for arguments, words in (
        ((tags, 1, 5), "no cell has the tag 5; the tags are 1, 2, 3, 4"),
        ((tags, [1, 2], 2), "a and b must differ"),
        ((tags, 1.5, 2), "a must be a list of whole numbers"),
        ((None, 1, 2), "without phases there are no phase_tags"),
        ((tagged(domain, {1: lambda x: x[0] < 0.1}), 1, 2), "not of facets"),
    ):
        with pytest.raises(ValueError, match=words):
            interface(*arguments)
    if comm.size > 1:
        bare = mesh.create_unit_square(comm, 8, 8, ghost_mode=mesh.GhostMode.none)
        with pytest.raises(ValueError, match="dS needs ghost cells"):
            interface(stripes(bare), 1, 2)


def tagged(domain, markers, locate=mesh.locate_entities_boundary):
    d = domain.topology.dim - 1
    parts = [locate(domain, d, marker) for marker in markers.values()]
    facets, values = np.concatenate(parts), np.repeat(list(markers), list(map(len, parts)))
    return mesh.meshtags(domain, d, np.sort(facets), values[facets.argsort()].astype(np.int32))


def moments(domain, tags, value):
    """The measure of a tag's facets, the sums of x and y over them, and that of the normal's y."""
    ds = ufl.ds(value, domain=domain, subdomain_data=tags)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    return [total(each * ds) for each in (1, x[0], x[1], n[1])]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("options", [{}, {"level": 0}], ids=["search", "level"])
def test_an_inlet_keeps_its_value_its_ends_and_its_length(options):
    domain = unit_square(50)
    tags = tagged(
        domain,
        {
            11: lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.43) < 0.131),
            0: lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.57) < 0.011),
            12: lambda x: x[0] + x[1] > 1.77,
        },
    )
    found = fem_strips.detect_function(field(domain, circle(0.2, 0.03, (0, 0.102))), **options)
    data = found.to_mesh(0.1, 0.3, boundary_tags=tags)
    for value in 0, 11, 12:
        assert moments(data.mesh, data.boundary_tags, value) == pytest.approx(
            moments(domain, tags, value)
        )
    assert found.to_mesh(0.1).boundary_tags is None


def test_one_face_of_a_slit_keeps_its_tag():
    domain = notched(30, 0)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: abs(x[1] - 0.5) < 1e-9)
    domain.topology.create_connectivity(1, 2)
    links = domain.topology.connectivity(1, 2)
    is_above = mesh.compute_midpoints(domain, 2, links.array[links.offsets[facets]])[:, 1] > 0.5
    tags = mesh.meshtags(domain, 1, facets[is_above], 5)
    found = fem_strips.detect_function(field(domain, circle(0.15, 0.05, (0.7, 0.25))))
    data = found.to_mesh(boundary_tags=tags)
    assert moments(data.mesh, data.boundary_tags, 5) == pytest.approx([0.5, 0.125, 0.25, -0.5])


def test_tags_that_do_not_carry_over_are_named():
    domain = unit_square(20)
    found = fem_strips.detect_function(field(domain, lambda x: x[0] - 0.52), level=0)
    markers = {1: lambda x: x[0] < 1e-9, 2: lambda x: x[1] < 1e-9, 3: lambda x: x[0] == 0.25}
    tags = tagged(domain, markers, mesh.locate_entities)
    with pytest.warns(UserWarning) as caught:
        data = found.to_mesh(only=2, boundary_tags=tags)
    assert [str(each.message) for each in caught if each.category is UserWarning] == [
        "boundary_tags has the value 3 only on inner facets, which do not carry over",
        "no facet of the new mesh has the value 1 of boundary_tags",
    ]
    assert moments(data.mesh, data.boundary_tags, 2)[0] == pytest.approx(0.48)
    other = tagged(unit_square(20), markers)
    for bad, words in (found.region_tags, "must tag facets"), (other, "another mesh"), (3, "int"):
        with pytest.raises(ValueError, match=words):
            found.to_mesh(boundary_tags=bad)


@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_a_patch_on_a_solid_carries_over(cell):
    cube = mesh.create_unit_cube(comm, 8, 8, 8, cell)
    tags = tagged(cube, {11: lambda x: (x[2] < 1e-9) & (x[0] < 0.51), 12: lambda x: x[1] > 0.99})
    found = fem_strips.detect_function(field(cube, lambda x: x[2] - 0.6), level=0)
    data = found.to_mesh(0.11, boundary_tags=tags)
    for value, slack in (11, 0.04), (12, 1e-9):
        assert moments(data.mesh, data.boundary_tags, value) == pytest.approx(
            moments(cube, tags, value), abs=slack
        )

"""Fields on tetrahedra and hexahedra."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from support import agreement

import fem_strips

KINDS = pytest.mark.parametrize("kind", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])


def field(
    values, n=20, kind=mesh.CellType.tetrahedron, element=("Lagrange", 1), comm=MPI.COMM_WORLD
):
    domain = mesh.create_unit_cube(comm, n, n, n, kind, ghost_mode=mesh.GhostMode.shared_facet)
    f = fem.Function(fem.functionspace(domain, element))
    f.interpolate(values)
    return f


def sphere(x, radius=0.3, width=0.03):
    return np.tanh((np.linalg.norm(x - 0.5, axis=0) - radius) / width)


def total(found, kind, tag):
    domain = found.u.function_space.mesh
    tags = found.region_tags if kind == "dx" else found.facet_tags
    form = fem.form(1 * ufl.Measure(kind, domain, subdomain_data=tags)(tag))
    return domain.comm.allreduce(fem.assemble_scalar(form))


@KINDS
def test_a_spherical_front(kind):
    found = fem_strips.detect_function(field(sphere, 32, kind))
    assert found.surfaces["surface"].max() == found.surfaces.n_open_edges == 0
    assert found.surfaces.area == pytest.approx(4 * np.pi * 0.3**2, rel=0.02)
    outside, inside = found.region_properties
    assert (
        inside["volume"]
        == pytest.approx(total(found, "dx", 2))
        == pytest.approx(0.036 * np.pi, rel=0.03)
    )
    assert outside["area"] == pytest.approx(6 + inside["area"]) and inside["z"] == pytest.approx(
        0.5, abs=0.003
    )


@pytest.mark.collective
@KINDS
def test_a_slanted_front_from_wall_to_wall(kind):
    def front(x):
        return np.tanh((x[0] - 0.3 - 0.25 * x[1] - 0.15 * x[2]) / 0.05)

    found = fem_strips.detect_function(field(front, 16, kind))
    assert found.surfaces.area == pytest.approx(np.linalg.norm([1, 0.25, 0.15]), rel=0.02)
    assert total(found, "dx", 1) == pytest.approx(0.5, rel=0.02)
    assert [total(found, "ds", tag) for tag in (3, 8)] == pytest.approx([1, 1])
    assert total(found, "dS", 1) >= 1 and 2 not in found.facet_tags.values


@pytest.mark.collective
def test_the_ranks_agree():
    alone, together = (
        fem_strips.detect_function(
            field(lambda x: sphere(x + np.c_[[0.02, 0.01, 0]], 0.3, 0.05), comm=comm)
        )
        for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
    )
    assert agreement(alone.plates, together.plates, 1e-3) >= 0.99
    assert together.region_properties["volume"] == pytest.approx(
        alone.region_properties["volume"], rel=1e-3
    )


@pytest.mark.parametrize("counts", [(16, 32, 32), (16, 48, 48), (12, 12, 80)])
def test_stretched_hexahedra(counts):
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, *counts, mesh.CellType.hexahedron)
    f = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    f.interpolate(sphere)
    found = fem_strips.detect_function(f)
    assert len(found.region_properties) == 2
    assert found.surfaces.area == pytest.approx(4 * np.pi * 0.3**2, rel=0.07)


def test_a_penny_crack_is_an_open_surface():
    def flow(x):
        """The potential of a flow round an insulating disc of radius 0.3, less the flow itself."""
        z = (x[2] - 0.51) / 0.3
        w = np.arccosh(np.hypot(x[0] - 0.5, x[1] - 0.5) / 0.3 + 1j * abs(z))
        return np.sign(z) * np.sin(w.imag) * (1 - np.sinh(w.real) * np.arctan2(1, np.sinh(w.real)))

    found = fem_strips.detect_function(field(flow, 28))
    assert len(found.region_properties) == 1 and (found.surfaces["regions"] == 1).all()
    assert np.abs(found.surfaces.points[:, 2] - 0.51).max() < 1 / 28
    assert np.sqrt(found.surfaces.area / np.pi) == pytest.approx(0.3, abs=2 / 28)
    assert 0.8 < total(found, "dS", 2) / found.surfaces.area < 3  # The facets zigzag.


def test_a_material_in_dg0_and_an_expression():
    k = field(lambda x: 1.0 + 4 * (x[2] > 0.5), 12, element=("DG", 0))
    for f in k, ufl.sqrt(k):
        found = fem_strips.detect_function(f, repair=False)
        assert found.region_properties["volume"] == pytest.approx([0.5, 0.5])
        assert (
            total(found, "dS", 1)
            == pytest.approx(1)
            == pytest.approx(found.surfaces.area, rel=0.01)
        )


@pytest.mark.parametrize(
    "values", [lambda x: 0 * x[0], lambda x: x[0] + 2 * x[1], lambda x: np.exp(-x[2] / 0.08)]
)
def test_a_smooth_field_has_no_surface(values):
    found = fem_strips.detect_function(field(values, 16))
    assert found.surfaces.n_cells == 0 and found.region_properties["volume"] == pytest.approx([1])


@pytest.mark.parametrize("method", ["refined", "algorithm2"])
def test_a_time_loop(tmp_path, method):
    c = field(sphere)
    with fem_strips.FunctionDetector(c.function_space, method=method) as detector:
        for radius in 0.25, 0.33:
            c.interpolate(lambda x, radius=radius: sphere(x, radius, 0.04))
            found = detector(c)
            found.write(tmp_path / "fields.xdmf", t=radius)
            found.write(tmp_path / "surfaces.pvd", t=radius)
            assert (np.diff(found.history["energy"]) < 0).all()
            middle = np.column_stack([found.plates[k] for k in "xyz"]) - 0.5
            assert np.median(np.linalg.norm(middle, axis=1)) == pytest.approx(radius, abs=0.03)
    assert pyvista.get_reader(tmp_path / "surfaces.pvd").time_values == [0.25, 0.33]
    assert found.to_pyvista()["fields"].volume == pytest.approx(1)


def test_what_exists_only_in_the_plane_is_refused():
    f = field(sphere, 4)
    with pytest.raises(ValueError, match="feature='straight'"):
        fem_strips.detect_function(f, feature="straight")

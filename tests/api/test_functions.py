import gc
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from petsc4py import PETSc
from support import ROOT, agreement, centres, photograph

import fem_strips
from fem_strips.fem.compat import ghosting_partitioner
from fem_strips.runtime.memory import release_free_memory

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD
QUAD, TRIANGLE = mesh.CellType.quadrilateral, mesh.CellType.triangle


def front(domain, element=("Lagrange", 1), radius=0.3, size=1.0, width=0.01):
    def values(x):
        return np.tanh((np.hypot(*(x[:2] / size - 0.5)) - radius) / width)

    f = fem.Function(fem.functionspace(domain, element))
    f.interpolate((lambda x: [0 * x[0] + 3, values(x)]) if f.ufl_shape else values)
    return f


def assert_goes_round(found, cell, radius=0.3):
    (curve,) = found.polylines
    z = (curve - 0.5) @ [1, 1j]
    assert np.array_equal(curve[0], curve[-1])
    assert abs(np.angle(z[1:] / z[:-1]).sum()) == pytest.approx(2 * np.pi)
    assert np.abs(np.abs(z) - radius).max() < cell


def stored_mesh(name):
    with io.XDMFFile(comm, ROOT / "meshes" / f"{name}.xdmf", "r") as file:
        return file.read_mesh(name="mesh")


@pytest.mark.parametrize("kind", ["quadrilaterals", "triangles", "gmsh"])
@pytest.mark.parametrize(
    "options", [{}, {"alpha": 1e-3, "beta": 5e-4, "epsilon": 0.03, "delta": 0.02}], ids=len
)
def test_a_front_is_one_closed_curve(kind, options):
    if kind == "gmsh":
        domain = stored_mesh("plate_with_hole")
    else:
        domain = mesh.create_unit_square(comm, 100, 100, TRIANGLE if kind == "triangles" else QUAD)
    assert_goes_round(fem_strips.detect_function(front(domain), **options), 0.01)


@pytest.mark.parametrize(
    "element", [("Lagrange", 2), ("DG", 0), ("DG", 1), ("Lagrange", 1, (2,)), ("DG", 1, (2,))]
)
@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_other_elements_and_the_fields_that_come_back(element, ghosts):
    domain = mesh.create_unit_square(comm, 40, 40, TRIANGLE, ghost_mode=ghosts)
    f = front(domain, element, width=0.02)
    found = fem_strips.detect_function(f)
    assert_goes_round(found, 0.025)

    assert found.u.ufl_shape == f.ufl_shape
    u = found.u.x.array.reshape(-1, *f.ufl_shape or [1])
    r = np.hypot(*(found.u.function_space.tabulate_dof_coordinates()[:, :2] - 0.5).T)
    far = abs(r - 0.3) > 0.1
    assert np.abs(u[far, -1] - np.sign(r[far] - 0.3)).max() < 0.1
    assert not f.ufl_shape or np.allclose(u[:, 0], 3)

    cut = found.cell_tags.find(1)
    assert np.array_equal(cut, np.flatnonzero(found.v.x.array == 0.01))
    assert (
        abs(np.hypot(*(mesh.compute_midpoints(domain, 2, cut)[:, :2] - 0.5).T) - 0.3) < 0.05
    ).all()
    assert comm.allreduce(len(cut)) > 100


def test_a_wide_front_is_found_too():
    domain = mesh.create_unit_square(comm, 150, 150, QUAD)
    assert_goes_round(fem_strips.detect_function(front(domain, width=0.06)), 0.01)


def test_a_front_on_a_strongly_graded_mesh():
    domain = mesh.create_unit_square(comm, 80, 80, QUAD)
    x = domain.geometry.x[:, :2]
    x[:] = np.expm1(2 * x) / np.expm1(2)  # The largest cell is seven times the smallest.
    assert_goes_round(fem_strips.detect_function(front(domain, width=0.02)), 0.02)


@pytest.mark.parametrize("method", ["algorithm2", "refined"])
def test_scaling_the_mesh_scales_the_strips(method):
    def strips(size, given):
        domain = stored_mesh("plate_with_hole")
        domain.geometry.x[:] *= size
        lengths = {"beta": 5e-4 * size, "epsilon": 0.03 * size, "delta": 0.02 * size}
        options = {"alpha": 1e-3 * size**2, **lengths} if given else {}
        return fem_strips.detect_function(front(domain, size=size), method=method, **options).strips

    for given in True, False:
        assert np.allclose(
            centres(strips(1000, given)) / 1000, centres(strips(1, given)), atol=1e-6
        )


@pytest.mark.parametrize(
    ("options", "colour"),
    [
        ({"method": "algorithm2", "alpha": 8, "beta": 150, "epsilon": 3, "delta": 2}, False),
        ({"alpha": 8, "beta": 150, "epsilon": 3, "delta": 2}, False),
        ({}, False),
        ({"value_range": (0, 255)}, True),
    ],
)
def test_an_image_and_its_function_give_the_same_strips(options, colour):
    image = photograph(colour=colour)
    found = fem_strips.detect_function(
        fem_strips.image_to_function(image), colour=colour, **options
    )
    assert agreement(found.strips, fem_strips.detect(image, **options).strips, 1e-3) == 1


def test_two_sub_communicators_work_on_different_fields():
    part = comm.Split(comm.rank % 2)
    radius = 0.2 + 0.15 * (comm.rank % 2)
    f = front(mesh.create_unit_square(part, 50, 50 + comm.rank % 2, QUAD), radius=radius)
    assert_goes_round(fem_strips.detect_function(f), 0.02, radius)


def test_the_users_objects_and_options_are_left_alone():
    domain = mesh.create_unit_square(comm, 30, 30, QUAD)
    f, database = front(domain), PETSc.Options()
    f.x.array[f.function_space.dofmap.index_map.size_local :] = 77  # Stale ghosts.
    database["fem_strips_pc_type"] = "jacobi"
    try:
        before = f.x.array.copy(), domain.geometry.x.copy(), database.getAll(), f.name
        found = fem_strips.detect_function(f, petsc_options={"pc_type": "sor"})
        np.testing.assert_equal((f.x.array, domain.geometry.x, database.getAll(), f.name), before)
    finally:
        del database["fem_strips_pc_type"]
    assert found.solver == {"ksp": "cg", "pc": "jacobi"}
    assert_goes_round(found, 1 / 30)


@pytest.mark.skipif(comm.size > 2, reason="slow with more ranks than cores")
def test_a_time_loop_does_not_grow_memory():
    f = front(mesh.create_unit_square(comm, 24, 24, QUAD), width=0.03)

    def resident_after(calls):
        for _ in range(calls):
            fem_strips.detect_function(f)
        gc.collect()
        release_free_memory()
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    before = resident_after(60)
    assert resident_after(200) - before < 3e6  # A matrix for each call would be 14 MB.


@pytest.mark.parametrize("values", [lambda x: 0 * x[0] + 5, lambda x: 3 * x[0] - x[1]])
def test_a_flat_or_linear_field_has_no_edges(values):
    f = front(mesh.create_unit_square(comm, 30, 30, TRIANGLE))
    f.interpolate(values)
    found = fem_strips.detect_function(f)
    assert len(found.strips) == 0 and found.polylines == [] and not found.cell_tags.values.any()


def test_a_part_of_a_mixed_function_is_taken_and_other_kinds_are_refused_by_name():
    domain = mesh.create_unit_square(comm, 40, 40, TRIANGLE)
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    mixed = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element([scalar, scalar])))
    mixed.sub(1).interpolate(front(domain, width=0.02))
    assert_goes_round(fem_strips.detect_function(mixed.sub(1)), 0.025)

    line = mesh.create_unit_interval(comm, 30)
    for f, name in (
        (mixed, "mixed"),
        (fem.Function(fem.functionspace(line, ("Lagrange", 1))), "1-D"),
        (fem.Function(fem.functionspace(domain, scalar), dtype=np.complex128), "complex"),
        (np.zeros((4, 4)), "Function"),
    ):
        with pytest.raises(ValueError, match=name):
            fem_strips.detect_function(f)


@pytest.mark.parametrize("y_up", [False, True])
def test_an_image_lies_where_it_is_put(y_up):
    rows, columns = np.indices((6, 9))
    place = {"pixel_size": (0.5, 0.25), "origin": (-1, 2), "y_up": y_up}
    own = mesh.create_rectangle(comm, [[-1, 2], [4, 3.25]], [7, 5])
    for domain in None, own:
        f = fem_strips.image_to_function(100 * rows + columns, mesh=domain, **place)
        x, y, _ = f.function_space.tabulate_dof_coordinates().T
        row = 5 - (y - 2) * 4 if y_up else (y - 2) * 4
        np.testing.assert_allclose(
            f.x.array, np.where(x > 3.25, np.nan, 100 * row + (x + 1) * 2), atol=1e-9
        )


@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_the_units_of_f_do_not_matter(factor):
    f = front(mesh.create_unit_square(comm, 40, 40, QUAD))
    expected = fem_strips.detect_function(f).strips
    f.x.array[:] *= factor
    assert agreement(fem_strips.detect_function(f).strips, expected, 1e-5) == 1


@pytest.mark.parametrize("cell_type", [QUAD, TRIANGLE])
def test_a_front_on_stretched_cells(cell_type):
    f = front(mesh.create_unit_square(comm, 300, 30, cell_type))
    assert_goes_round(fem_strips.detect_function(f), 1 / 30)


def test_a_cubic_mesh_is_written(common_path):
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", "triangle", 3, variant, shape=(2,))
    points = element.basix_element.points[: 10 * (comm.rank == 0)]
    cells = np.arange(len(points)).reshape(-1, 10)
    placed = {"x": points, "e": ufl.Mesh(element), "partitioner": ghosting_partitioner()}
    f = front(mesh.create_mesh(comm, cells, **placed))
    fem_strips.detect_function(f).write(common_path / "cubic.xdmf")
    assert 'NodesPerElement="10"' in (common_path / "cubic.xdmf").read_text()

"""Fields as simulations make them: of higher degree, on stretched cells, and from solvers."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import shapely
import ufl
from _linear import solve_with_fixed_values
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from fields import QUAD, TRIANGLE, area, circle, field, length, notched, unit_square
from petsc4py import PETSc

from fem_strips import FunctionDetector, detect_function

pytestmark = [pytest.mark.collective, pytest.mark.filterwarnings("error::UserWarning")]
comm = MPI.COMM_WORLD


def areas_of(found):
    return np.sort(found.region_properties["area"])


def droplets(x):
    return np.tanh((0.06 - np.hypot(x[0] % 0.25 - 0.123, x[1] % 0.25 - 0.128)) / 0.015)


@pytest.mark.parametrize(
    ("n", "element", "cell_type"),
    [
        (64, ("Lagrange", 1), TRIANGLE),
        (32, ("Lagrange", 2), TRIANGLE),
        (16, ("Lagrange", 4), TRIANGLE),
        (21, ("Lagrange", 3), QUAD),
        (32, ("DG", 2), TRIANGLE),
    ],
    ids=str,
)
def test_a_field_is_searched_at_its_own_resolution(n, element, cell_type):
    found = detect_function(f := field(unit_square(n, cell_type), droplets, element))
    assert areas_of(found)[:-1] == pytest.approx([np.pi * 0.06**2] * 16, rel=0.03)
    assert found.u.function_space.mesh is f.function_space.mesh
    assert comm.allreduce(np.isin(found.region_tags.values, 1 + np.arange(1, 17)).sum()) > 0


@pytest.mark.parametrize("cell_type", [TRIANGLE, QUAD])
def test_a_front_along_a_long_thin_domain(cell_type):
    domain = mesh.create_rectangle(comm, [(0, 0), (1000, 5)], (60, 60), cell_type)
    found = detect_function(field(domain, lambda x: np.tanh((x[1] - 1 - 0.002 * x[0]) / 0.12)))
    ((x, y),) = (line.T for line in found.polylines)
    assert y == pytest.approx(1 + 0.002 * x, abs=0.04) and np.ptp(x) == pytest.approx(1000)
    assert areas_of(found) == pytest.approx([2000, 3000], rel=0.02)
    assert found.strips["angle"] == pytest.approx(0.002, abs=0.002)


@pytest.mark.parametrize("cell_type", [TRIANGLE, QUAD])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_front_in_a_boundary_layer_mesh(cell_type, degree):
    domain = unit_square(60 // degree, cell_type)
    domain.geometry.x[:, 1] = np.expm1(7 * domain.geometry.x[:, 1]) / np.expm1(7)
    f = field(domain, lambda x: np.tanh((x[1] - 0.005) / 0.0008), ("Lagrange", degree))
    found = detect_function(f)
    (line,) = found.polylines
    assert line[:, 1] == pytest.approx(0.005, rel=0.02) and length(line) == pytest.approx(1)
    assert areas_of(found) == pytest.approx([0.005, 0.995], rel=0.02)


@pytest.mark.parametrize("cell_type", [TRIANGLE, QUAD])
@pytest.mark.parametrize("cells", [1, 2, 3])
def test_a_front_across_a_strip(cells, cell_type):
    strip = mesh.create_rectangle(comm, [(0, 0), (1, cells / 200)], (200, cells), cell_type)
    found = detect_function(field(strip, lambda x: np.tanh((x[0] - 0.402) / 0.01)))
    (line,) = found.polylines
    assert line[:, 0] == pytest.approx(0.402, abs=0.001)
    assert areas_of(found) * 200 / cells == pytest.approx([0.402, 0.598], rel=0.01)


@pytest.mark.parametrize(
    ("cells", "height", "width", "place"),
    [(2, 1.71, 3.19, 178.2), (4, 1.13, 2.62, 117.8), (10, 0.59, 2.35, 44.0)],
)
def test_a_front_that_is_as_wide_as_its_strip(cells, height, width, place):
    strip = mesh.create_rectangle(comm, [(0, 0), (200, cells * height)], (200, cells), QUAD)
    (line,) = detect_function(field(strip, lambda x: np.tanh((x[0] - place) / width))).polylines
    assert line[:, 0] == pytest.approx(place, abs=0.25)


@pytest.mark.parametrize("cell_type", [TRIANGLE, QUAD])
def test_two_steps_four_cells_apart(cell_type):
    def steps(x):
        return np.tanh((x[0] - 0.4) / 0.006) + np.tanh((x[0] - 0.44) / 0.006)

    found = detect_function(field(unit_square(100, cell_type), steps))
    first, second = sorted(found.polylines, key=lambda line: line[0, 0])
    assert first[:, 0] == pytest.approx(0.4, abs=0.005)
    assert second[:, 0] == pytest.approx(0.44, abs=0.005) and len(areas_of(found)) == 3


@pytest.mark.parametrize(
    ("degrees", "radius"), [(30, 0.25), (30, 0.3), (45, 0.3), (90, 0.3), (135, 0.3), (150, 0.3)]
)
def test_a_droplet_meets_a_wall_at_its_contact_angle(degrees, radius):
    angle = np.radians(degrees)
    centre = np.array([0.503, -radius * np.cos(angle)])
    (line,) = detect_function(
        field(unit_square(100), lambda x: 7 + circle(radius, 0.02, centre)(x))
    ).polylines
    for end in line, line[::-1]:
        foot, point = end[0], shapely.LineString(end).interpolate(0.02).coords[0]
        inward = np.sign(centre[0] - foot[0])
        chord = np.arctan2(point[1] - foot[1], inward * (point[0] - foot[0]))
        assert np.degrees(chord) == pytest.approx(np.degrees(angle - 0.01 / radius), abs=4)
        assert foot == pytest.approx([centre[0] - inward * radius * np.sin(angle), 0], abs=0.005)


@pytest.mark.parametrize("radius", [0.25, 0.4])
def test_a_front_does_not_go_on_under_a_droplet_that_overhangs(radius):
    centre = np.array([0.5, radius * np.cos(np.radians(20))])
    (line,) = detect_function(field(unit_square(100), circle(radius, 0.02, centre))).polylines
    assert np.hypot(*(line - centre).T) == pytest.approx(radius, abs=0.005)


def test_a_small_droplet_in_a_corner_is_a_region():
    f = field(unit_square(50), lambda x: circle(0.06, 0.02, (1, 0))(x) + circle(0.25, 0.02)(x))
    assert areas_of(detect_function(f))[:-1] == pytest.approx(
        [np.pi * 0.06**2 / 4, np.pi * 0.25**2], rel=0.05
    )


@pytest.mark.parametrize("preconditioner", ["jacobi", "gamg"])
def test_what_a_solver_leaves_of_a_constant_is_no_front(preconditioner):
    V = fem.functionspace(unit_square(100), ("Lagrange", 1))
    u, w, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    A = petsc.assemble_matrix(fem.form((u * w + 0.01 * ufl.dot(ufl.grad(u), ufl.grad(w))) * ufl.dx))
    A.assemble()
    b, solver = A.createVecLeft(), PETSc.KSP().create(comm)
    A.mult(field(V.mesh, lambda x: 300 + 0 * x[0]).x.petsc_vec, b)
    solver.setOperators(A)
    solver.setType("cg")
    solver.getPC().setType(preconditioner)
    solver.setTolerances(rtol=1e-8)
    solver.solve(b, f.x.petsc_vec)
    for made in solver, A, b:
        made.destroy()
    with pytest.warns(UserWarning, match=r"constant to a relative .*e-\d+.*value_range"):
        found = detect_function(f)
    assert found.polylines == [] and len(found.region_properties) == 1

    faint = field(V.mesh, lambda x: 1e-3 * (x[0] > 0.5))
    f.x.array[:] += faint.x.array
    assert len(detect_function(f, value_range=(300, 300.001)).polylines) == 1


def test_a_clean_front_is_found_on_any_offset():
    f = field(unit_square(50), lambda x: 1e5 + 1e-4 * circle(0.3, 0.03)(x))
    assert len(detect_function(f).polylines) == 1


@cache
def round_a_stiff_disc(degree=1, n=80):
    """The strain and von Mises' stress of a plate that is pulled along x."""
    domain = unit_square(n)
    young = field(domain, lambda x: 1 + 9 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2), ("DG", 0))
    pull = field(domain, lambda x: [0.01 * x[0], 0 * x[0]], ("Lagrange", degree, (2,)))
    u = fem.Function(V := pull.function_space)

    def stress(w):
        return young * (0.58 * ufl.div(w) * ufl.Identity(2) + 0.77 * ufl.sym(ufl.grad(w)))

    a = ufl.inner(stress(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    solve_with_fixed_values(a, u, pull, ends)
    s = stress(u)
    mises = ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)
    return {"strain": ufl.sym(ufl.grad(u)), "mises": mises}


@pytest.mark.parametrize("name", ["strain", "mises"])
def test_a_stiff_disc_shows_in_the_strain_and_the_stress(name):
    (ring,) = detect_function(round_a_stiff_disc()[name]).polylines
    assert (ring[0] == ring[-1]).all() and area(ring) == pytest.approx(np.pi * 0.04, rel=0.03)


@pytest.mark.parametrize(
    "element",
    [
        basix.ufl.quadrature_element("triangle", degree=1),
        basix.ufl.quadrature_element("triangle", value_shape=(4,), degree=2),
        basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True),
        basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True),
    ],
    ids=["quadrature", "quadrature vector", "symmetric DG", "symmetric"],
)
def test_what_plasticity_codes_store(element):
    V = fem.functionspace(domain := unit_square(40), element)
    f, x = fem.Function(V), V.tabulate_dof_coordinates().T
    each = V.dofmap.index_map_bs
    f.x.array[:] = np.outer(circle(0.3, 0.03)(x), 1 + np.arange(each)).ravel()
    with FunctionDetector(V) as detector:
        results = [detect_function(f), detector(f), detector(2 * f)]
    for found in *results, detect_function(ufl.sqrt(ufl.inner(f + f, f) + 1) * f):
        assert areas_of(found)[0] == pytest.approx(np.pi * 0.09, rel=0.02)
    assert results[0].f.ufl_shape == f.ufl_shape and results[0].f.function_space.mesh is domain


def damaged(domain, *cracks, peak=1):
    lines = shapely.multilinestrings(cracks)
    d = field(
        domain, lambda x: peak * np.exp(-shapely.distance(shapely.points(x[:2].T), lines) / 0.025)
    )
    return detect_function(d, feature="bright", value_range=(0, 1))


@pytest.mark.parametrize("slope", [0, 0.4])
def test_a_ligament_between_two_cracks_holds(slope):
    along = np.array([1, slope]) / np.hypot(1, slope)
    cracks = [0.5 + np.outer([side * 0.035, side], along) for side in (-1, 1)]
    found = damaged(unit_square(100), *cracks)
    assert (len(found.polylines), len(found.region_properties)) == (2, 1)


def test_faint_damage_is_no_crack():
    with pytest.warns(UserWarning, match="found no bright lines.*value_range"):
        assert damaged(unit_square(100), [(0, 0.5), (1, 0.5)], peak=0.05).polylines == []


@pytest.mark.parametrize("width", [0, 0.001])
def test_a_crack_from_a_notch_to_the_far_wall_breaks_the_part(width):
    found = damaged(notched(100, width), [(0.5, 0.5), (1, 0.6)])
    assert areas_of(found) == pytest.approx([0.475, 0.525], rel=0.01)


def test_a_flux_in_raviart_thomas():
    flux = field(
        unit_square(40), lambda x: np.array([1 + 4 * (x[1] > 0.3001), 0 * x[0]]), ("RT", 1)
    )
    assert areas_of(detect_function(flux)) == pytest.approx([0.3, 0.7], rel=0.01)


@pytest.mark.parametrize(
    ("n", "values", "words"),
    [
        (20, lambda x: np.nan * x[0], "all of the field is missing"),
        (20, lambda x: 0 * x[0], "the field is constant$"),
        (3, lambda x: x[0] ** 2, "16 values are too few"),
        (60, lambda x: x[0], "takes 60 cells or more to change"),
        (40, lambda x: np.exp(-x[1] / 0.002), "changes within a cell or two"),
        (40, lambda x: np.exp(-x[1] / 0.1), "has no step"),
    ],
)
def test_an_empty_result_names_its_cause(n, values, words):
    with pytest.warns(UserWarning, match=f"^found no edges; .*{words}"):
        assert detect_function(field(unit_square(n), values)).polylines == []


def test_a_front_in_a_stretched_solid_of_degree_two():
    plate = mesh.create_box(comm, [(0, 0, 0), (100, 100, 1)], (6, 6, 8))
    f = field(plate, lambda x: np.tanh((x[2] - 0.3 - 0.002 * x[0]) / 0.08), ("Lagrange", 2))
    found = detect_function(f)
    assert found.region_properties["volume"] == pytest.approx([4000, 6000], rel=0.02)
    x, _, z = found.surfaces.points.T
    assert z == pytest.approx(0.3 + 0.002 * x, abs=0.03)
    assert abs(found.plates["normal"][:, 2]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("profile", [lambda y: np.exp(-y / 0.01), np.sqrt], ids=["layer", "root"])
def test_cells_that_grow_from_a_wall_make_no_front_of_a_layer(profile):
    domain = unit_square(50, QUAD)
    domain.geometry.x[:, 1] = np.expm1(8 * domain.geometry.x[:, 1]) / np.expm1(8)
    with pytest.warns(UserWarning, match="found no edges"):
        assert detect_function(field(domain, lambda x: profile(abs(x[1])))).polylines == []

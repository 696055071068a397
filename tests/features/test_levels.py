"""The regions between the levels of images, volumes and fields."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fields import QUAD, TRIANGLE, areas, field, length, unit_square
from scipy import ndimage
from surfaces import assert_closed_by_the_walls, triangles_of

import fem_strips

pytestmark = pytest.mark.collective


def area_on_the_left(curve):
    (x, y), (dx, dy) = curve[:-1].T, np.diff(curve, axis=0).T
    return (x * dy - y * dx).sum() / 2


def to_circle(x):
    return np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.3


def droplets(x):
    """Of little contrast, and none at a wall."""
    waves = np.cos(19 * x[0] + 3 * x[1]) * np.cos(23 * x[1]) + 0.3 * np.sin(11 * x[0] * x[1]) - 0.4
    return 0.5 + 0.01 * (waves - (2.2 * np.abs(x[:2] - 0.5).max(axis=0)) ** 12)


def area_above(f, level):
    """By a fine quadrature."""
    domain = f.function_space.mesh
    dx = ufl.dx(domain, metadata={"quadrature_degree": 30})
    return domain.comm.allreduce(
        fem.assemble_scalar(fem.form(ufl.conditional(f > level, 1, 0) * dx))
    )


@pytest.mark.parametrize(("n", "degree"), [(48, 1), (20, 2), (10, 4)])
@pytest.mark.parametrize("kind", [TRIANGLE, QUAD])
def test_faint_droplets_at_the_fields_own_degree(kind, n, degree):
    f = field(unit_square(n, kind), droplets, ("Lagrange", degree))
    found = fem_strips.detect_function(f, level=0.5)
    inside = found.phase_properties["area"][1]
    assert inside == pytest.approx(area_above(f, 0.5), rel=0.005)
    assert len(found.polylines) > 10 and all((c[0] == c[-1]).all() for c in found.polylines)
    assert sum(map(area_on_the_left, found.polylines)) == pytest.approx(inside)
    assert found.phase_properties["area"].sum() == pytest.approx(1)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1), ("Lagrange", 3), ("DG", 3), None])
def test_a_signed_distance(element):
    domain = unit_square(40 if element and element[1] == 1 else 8)
    x, y = ufl.SpatialCoordinate(domain)
    f = (
        field(domain, to_circle, element)
        if element
        else ufl.sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2) - 0.3
    )
    found = fem_strips.detect_function(f, level=0)
    (circle,) = found.polylines
    assert length(circle) == pytest.approx(0.6 * np.pi, rel=0.002) and area_on_the_left(circle) < 0
    assert found.region_properties["phase"].tolist() == [1, 2] and found.parameters["level"] == [0]
    assert areas(found.to_mesh(0.05))[1] == pytest.approx(0.09 * np.pi, rel=0.005)
    cells = np.arange(len(found.phase_tags.values), dtype=np.int32)
    at_middles = to_circle(mesh.compute_midpoints(domain, 2, cells).T)
    is_clear = np.abs(at_middles) > 0.01
    assert np.array_equal(found.phase_tags.values[is_clear], 1 + (at_middles[is_clear] > 0))


def test_without_a_level_the_warning_names_it():
    with pytest.warns(UserWarning, match="give a level"):
        fem_strips.detect_function(field(unit_square(40), to_circle))
    with pytest.warns(UserWarning, match="give a level"):
        fem_strips.detect(to_circle(np.indices((80, 80)) / 79))
    with pytest.warns(UserWarning, match="give a level"):
        fem_strips.detect_volume(np.linalg.norm(np.indices((30,) * 3) - 14.2, axis=0) - 9)


@pytest.mark.parametrize("angle", [30, 45, 135, 150])
def test_a_droplet_keeps_its_angle_at_the_wall(angle):
    radius = 0.3 if angle > 90 else 0.6
    height = -radius * np.cos(np.radians(angle))
    f = field(
        unit_square(100), lambda x: np.tanh((radius - np.hypot(x[0] - 0.5, x[1] - height)) / 0.02)
    )
    (curve,) = fem_strips.detect_function(f, level=0).polylines
    assert curve[0, 1] == curve[-1, 1] == 0 and curve[0, 0] > 0.5
    run, rise = curve[np.argmax(np.linalg.norm(curve - curve[0], axis=1) > 0.01)] - curve[0]
    assert np.degrees(np.arctan2(rise, -run)) == pytest.approx(angle, abs=2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_band_thinner_than_the_cells_stays_whole():
    found = fem_strips.detect_function(field(unit_square(20), to_circle), level=[0, 0.01, 0.1])
    assert found.region_properties["phase"].tolist() == [1, 2, 3, 4]
    assert found.region_properties["area"][1] == pytest.approx(0.0061 * np.pi, rel=0.02)
    with pytest.warns(UserWarning, match="two levels within one cell"):
        fem_strips.detect(to_circle(np.indices((20, 20)) / 19), level=[0, 0.01])


@pytest.mark.parametrize(("n", "degree"), [(16, 1), (4, 2)])
@pytest.mark.parametrize("kind", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_a_sphere_at_a_wall_on_any_number_of_ranks(kind, n, degree):
    def found_on(comm):
        domain = mesh.create_unit_cube(comm, n, n, n, kind)
        f = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
        f.interpolate(lambda x: 0.16 - ((x.T - [0.5, 0.5, 0]) ** 2).sum(axis=1))
        return fem_strips.detect_function(f, level=0)

    found, alone = found_on(MPI.COMM_WORLD), found_on(MPI.COMM_SELF)
    surfaces, ball = found.surfaces, found.region_properties[1]
    assert ball["volume"] == pytest.approx(2 / 3 * np.pi * 0.4**3, rel=0.02)
    assert ball["area"] == pytest.approx(3 * np.pi * 0.16, rel=0.02)
    assert ball["volume"] == pytest.approx(alone.region_properties["volume"][1], rel=1e-9)
    assert surfaces.n_points == alone.surfaces.n_points and surfaces["surface"].max() == 0
    assert_closed_by_the_walls(surfaces, 0, 1)
    a, b, c = surfaces.points[triangles_of(surfaces).T]
    assert ((np.cross(b - a, c - a) * ([0.5, 0.5, 0] - a)).sum(axis=1) > 0).all()


@pytest.mark.parametrize("shape", [(60, 70), (18, 20, 22)])
def test_the_levels_of_a_grid(shape):
    data = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1)
    data[3:6, 4:9] = np.nan
    detect = fem_strips.detect if len(shape) == 2 else fem_strips.detect_volume
    result, alone = (detect(data, level=0.02, comm=comm) for comm in (None, MPI.COMM_SELF))
    assert np.array_equal(result.phases, np.where(np.isnan(data), 0, 1 + (data > 0.02)))
    assert np.array_equal(result.regions, alone.regions) and "labels" not in result.reading
    sizes = result.region_properties["area" if len(shape) == 2 else "volume"]
    assert sizes.min() > 0 and sizes.sum() == pytest.approx(np.isfinite(data).sum(), rel=0.01)


def test_a_ridge_along_the_diagonal_is_one_region_where_the_function_says_so():
    regions = [
        fem_strips.detect(np.eye(9), level=level).phase_properties["regions"]
        for level in (0.4, 0.6)
    ]
    assert np.array(regions).tolist() == [[2, 1], [1, 9]]


@pytest.mark.parametrize(("level", "phase"), [(5, 1), (-1, 2)])
def test_a_level_that_is_never_reached(level, phase):
    for detect, data in (
        (fem_strips.detect, np.eye(6) * 3),
        (fem_strips.detect_volume, np.indices((4, 4, 4))[0]),
        (fem_strips.detect_function, field(unit_square(4), lambda x: 3 * x[0], ("Lagrange", 2))),
    ):
        with pytest.warns(
            UserWarning, match=f"never cross the level {level}: they run from 0 to 3"
        ):
            assert detect(data, level=level).region_properties["phase"].tolist() == [phase]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"level": [2, 1]}, "level must rise"),
        ({"level": [1, 1]}, "level must rise"),
        *[({"level": bad}, "level must be a finite") for bad in (np.nan, [], "1", True, [[1, 2]])],
        ({"level": 1, "feature": "dark"}, "level and feature='dark' exclude"),
        ({"level": 1, "method": "algorithm2"}, "level and method='algorithm2' exclude"),
        ({"level": 1, "beta": 2}, "level and beta exclude"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        fem_strips.detect(np.eye(5), **options)


def test_a_level_needs_one_value_at_each_place():
    with pytest.raises(ValueError, match="level needs one channel"):
        fem_strips.detect(np.arange(48).reshape(4, 4, 3), level=9)
    with pytest.raises(ValueError, match="level needs a scalar"):
        fem_strips.detect_function(ufl.SpatialCoordinate(unit_square(4)), level=0.5)

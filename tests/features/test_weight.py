"""The option `weight`, and NaN in the holes of a field's u."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from fields import QUAD, TRIANGLE, field, unit_square
from PIL import Image

import fem_strips

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD
N = 48
ROWS, COLUMNS = np.indices((N, N))
STEP = 1.0 * (COLUMNS - 23.4 > 0.5 * (ROWS - 24))
GAP = (ROWS >= 21) & (ROWS < 27)


def step(x):
    return 1.0 * (x[0] - 0.49 > 0.3 * (x[1] - 0.5))


def in_gap(x):
    return np.abs(x[1] - 0.5) < 3.01 / N


def spoiled(values):
    """Return the noisy step, with these values in the gap."""
    noise = np.random.default_rng(0).normal(0, 0.02, STEP.shape)
    return np.where(GAP, values, STEP + noise)


def right_fraction_in_gap(u):
    x = u.function_space.tabulate_dof_coordinates().T
    errors = np.abs(u.x.array.reshape(len(x.T), -1)[:, 0] - step(x))[in_gap(x)]
    return np.mean(np.concatenate(comm.allgather(errors)) < 0.05)


@pytest.mark.parametrize(
    ("cell_type", "element", "weight_element"),
    [
        (TRIANGLE, ("Lagrange", 1), ("Lagrange", 1)),
        (TRIANGLE, ("Lagrange", 2), ("Lagrange", 2)),
        (QUAD, ("Lagrange", 1), ("Lagrange", 1)),
        (QUAD, ("DG", 0), ("DG", 0)),
    ],
)
@pytest.mark.parametrize("in_the_gap", [476, np.nan])
def test_a_front_is_carried_through_a_gap(cell_type, element, weight_element, in_the_gap):
    square = unit_square(N, cell_type)
    f = field(square, lambda x: np.where(in_gap(x), in_the_gap, step(x)), element)
    weight = field(square, lambda x: 1.0 - in_gap(x), weight_element)
    found = fem_strips.detect_function(f, weight=weight)
    assert len(found.polylines) == 1
    assert right_fraction_in_gap(found.u) >= 0.93
    assert np.sort(found.region_properties["mean"]) == pytest.approx([0, 1], abs=0.03)
    assert np.array_equal(found.f.x.array, f.x.array, equal_nan=True)


@pytest.mark.parametrize("method", ["refined", "algorithm2"])
def test_u_solves_the_weighted_equation(method):
    square = unit_square(N)
    f = field(square, lambda x: [step(x), x[1]], ("Lagrange", 1, (2,)))
    weight = field(square, lambda x: x[0] * ~in_gap(x), ("DG", 0))
    options = {"method": method, "petsc_options": {"ksp_rtol": 1e-11}}
    found = fem_strips.detect_function(f, weight=weight, **options)
    u = found.u
    test = ufl.TestFunction(u.function_space)
    diffusion = found.parameters["alpha"] * found.v * ufl.inner(ufl.grad(u), ufl.grad(test))
    equation = weight * ufl.inner(u - f, test) + diffusion
    residual = fem.assemble_vector(fem.form(equation * ufl.dx))
    residual.scatter_reverse(la.InsertMode.add)
    assert len(found.strips) > 0
    assert la.norm(residual, la.Norm.linf) * N**2 < 1e-6


def test_a_detector_forgets_a_weight():
    f = field(unit_square(N), step)
    _, y = ufl.SpatialCoordinate(f.function_space.mesh)
    with fem_strips.FunctionDetector(f.function_space) as detector:
        plain = detector(f).u.x.array
        assert not np.allclose(detector(f, weight=y**2).u.x.array, plain, atol=0.01)
        assert np.allclose(detector(f, weight=1).u.x.array, plain, atol=1e-4)
        assert np.allclose(detector(f).u.x.array, plain, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"phases": 2}, {"weight": 1}])
def test_u_is_nan_in_a_hole(options):
    def is_in_hole(x):
        return np.hypot(x[0] - 0.25, x[1] - 0.5) < 0.1

    f = field(unit_square(N), lambda x: np.where(is_in_hole(x), np.nan, 300 + 300 * step(x)))
    u = fem_strips.detect_function(f, **options).u
    x = u.function_space.tabulate_dof_coordinates().T
    assert np.array_equal(np.isnan(u.x.array), is_in_hole(x))


def test_an_image_is_filled_in_whatever_its_gap_holds():
    result = fem_strips.detect(spoiled(1e6), weight=~GAP)
    assert len(result.polylines) == 1
    assert np.mean(np.abs(result.smooth - STEP)[GAP] < 0.05) >= 0.93
    assert np.sort(result.region_properties["mean"]) == pytest.approx([0, 1], abs=0.03)
    assert f"{GAP.sum()} pixels of weight 0 filled in" in repr(result)

    alone = fem_strips.detect(spoiled(np.nan), weight=~GAP, comm=MPI.COMM_SELF)
    assert np.allclose(alone.smooth, result.smooth, atol=1e-3)
    assert np.array_equal(alone.regions, result.regions)


def test_data_of_little_weight_make_no_edges():
    image = spoiled(0.5)
    assert len(fem_strips.detect(image).polylines) > 1
    assert len(fem_strips.detect(image, weight=np.where(GAP, 0.001, 1)).polylines) == 1


def test_a_mask_leaves_a_hole_even_in_a_gap():
    mask = COLUMNS >= 8
    result = fem_strips.detect(spoiled(9), weight=~GAP, mask=mask)
    assert np.array_equal(np.isfinite(result.smooth), mask)
    assert result.reading["missing"] == (~mask).sum()
    assert result.reading["missing_by"] == ["mask"]


def test_a_reduced_image_is_filled_in():
    result = fem_strips.detect(spoiled(9), weight=~GAP, scale=0.6)
    assert len(result.polylines) == 1
    assert np.abs(result.smooth - 0.5).max() < 0.6


def test_white_is_the_full_weight_of_a_picture(common_path):
    grey = np.where(GAP, 51, 255).astype(np.uint8)
    if comm.rank == 0:
        Image.fromarray(grey).save(common_path / "weight.png")
    comm.barrier()
    from_file = fem_strips.detect(spoiled(0.5), weight=common_path / "weight.png")
    from_array = fem_strips.detect(spoiled(0.5), weight=grey / 255)
    assert np.array_equal(from_file.smooth, from_array.smooth)


@pytest.mark.parametrize("options", [{}, {"phases": 2}])
def test_a_rod_goes_on_through_lost_slices(options):
    slices, rows, columns = np.indices((24, 28, 28))
    radius = np.hypot(rows - 13.5, columns - 13.5)
    rod = radius < 8
    is_lost = (slices >= 9) & (slices < 15)
    values = rod + np.random.default_rng(0).normal(0, 0.05, rod.shape)
    scan = fem_strips.detect_volume(values * ~is_lost, weight=~is_lost, **options)
    assert scan.regions.max() == 2
    assert np.abs(radius - 8)[(scan.smooth > 0.5) != rod].max() < 1  # It has a slight waist.


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weight": np.where(ROWS + COLUMNS == 0, 1.5, 1)}, "between 0 and 1, but has 1.5"),
        ({"weight": -STEP}, "between 0 and 1, but has -1"),
        ({"weight": np.where(GAP, np.nan, 1)}, "between 0 and 1, but has nan"),
        ({"weight": 0 * STEP}, "0 wherever there are data"),
        ({"weight": STEP[1:]}, r"weight has the shape \(47, 48\)"),
        ({"weight": STEP[0]}, "weight must have rows and columns"),
        ({"weight": STEP, "level": 0.5}, "level and weight exclude each other"),
    ],
)
def test_a_bad_weight_of_an_image_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        fem_strips.detect(STEP, **options)


def test_a_bad_weight_of_a_field_is_refused():
    square = unit_square(8)
    apart = mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    f = field(square, step)
    too_much_in_a_corner = field(square, lambda x: 1 + (x[0] + x[1] < 0.01))
    for options, cause in [
        ({"weight": too_much_in_a_corner}, "between 0 and 1, but has 2"),
        ({"weight": 0}, "0 wherever there are data"),
        ({"weight": field(apart, step)}, "another mesh"),
        ({"weight": ufl.grad(f)}, "must be a scalar"),
        ({"weight": np.ones(81)}, "must be a dolfinx.fem.Function"),
        ({"weight": f, "feature": "labels"}, "exclude each other"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fem_strips.detect_function(f, **options)

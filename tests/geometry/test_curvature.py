"""The curvature and the direction of the curves."""

import numpy as np
import pytest
from fields import QUAD, TRIANGLE, circle, field, unit_square

import fem_strips
from fem_strips.geometry.curves.curvature import curvatures_of

pytestmark = pytest.mark.collective
N = 64
WITH_AND_WITHOUT_LEVEL = [{}, {"level": 0}]


def signed_area(ring):
    x, y = ring.T
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


@pytest.mark.parametrize("options", WITH_AND_WITHOUT_LEVEL)
@pytest.mark.parametrize("cell_type", [TRIANGLE, QUAD])
def test_a_circle_has_its_curvature_at_every_point(cell_type, options):
    square = unit_square(N, cell_type)
    for cells, width, centre in [
        (6, 0.5, (0.5, 0.5)),
        (6, 2, (0.4, 0.53)),
        (25, 1, (0.51, 0.5)),
        (12, 1, (0.5, 0)),
    ]:
        f = field(square, circle(cells / N, width / N, centre))
        found = fem_strips.detect_function(f, **options)
        (curvatures,) = found.polyline_curvatures
        assert len(curvatures) == len(found.polylines[0])
        assert curvatures * cells / N == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("options", [{}, {"repair": False}, {"level": 0.5}])
@pytest.mark.parametrize("radius", [6, 25])
def test_a_dark_disc_of_pixels_has_a_negative_curvature(radius, options):
    is_outside = np.linalg.norm(np.indices((N, N)) - 31.3, axis=0) > radius
    (curvatures,) = fem_strips.detect(1.0 * is_outside, **options).polyline_curvatures
    assert curvatures * radius == pytest.approx(-1, rel=0.1)


@pytest.mark.parametrize("options", WITH_AND_WITHOUT_LEVEL)
def test_the_curvature_follows_a_wave(options):
    k = 4 * np.pi
    amplitude = 0.05
    f = field(unit_square(N), lambda x: np.tanh((x[1] - 0.5 - amplitude * np.sin(k * x[0])) * 40))
    found = fem_strips.detect_function(f, **options)
    x = found.polylines[0][:, 0]
    slope = amplitude * k * np.cos(k * x)
    exact = -amplitude * k**2 * np.sin(k * x) / (1 + slope**2) ** 1.5
    errors = (found.polyline_curvatures[0] - exact)[np.abs(x - 0.5) < 0.4]
    assert np.abs(errors).mean() < 0.15 * exact.max()


def test_lines_without_a_bend_have_no_curvature():
    lines = [np.linspace([1, 2], [4, -3], count) for count in (2, 3, 50)] + [np.ones((2, 2))]
    assert np.concatenate(curvatures_of(lines)) == pytest.approx(np.zeros(57), abs=1e-9)
    assert curvatures_of([]) == []


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "algorithm2"}, {"phases": 3}, {"feature": "labels"}, {"level": [60, 180]}],
)
def test_every_curve_has_the_higher_values_on_its_left(options):
    rows, columns = np.indices((50, 200))
    image = np.full(rows.shape, 120, np.uint8)
    for k in range(6):
        image[np.hypot(rows - 24 - k / 3, columns - 20 - 32 * k) < 11] = 240 * (k % 2)
    result = fem_strips.detect(image, **options | {"repair": False})
    for polylines in result.polylines, result.to_dolfinx(y_up=True).polylines:
        from_left_to_right = sorted(polylines, key=lambda line: line[:, 0].mean())
        assert [np.sign(signed_area(line)) for line in from_left_to_right] == [-1, 1] * 3


def test_straight_edges_have_the_higher_values_on_their_left():
    image = np.zeros((60, 60))
    image[15:45, 10:50] = 1
    polylines = fem_strips.detect(image, feature="straight").polylines
    assert [signed_area(line - 30) > 0 for line in polylines] == [True] * 4


def test_two_droplets_on_the_boundary_are_not_joined_along_it():
    left = circle(8 / N, 1.4 / N, (0.5 - 9.5 / N, 0))
    right = circle(8 / N, 1.4 / N, (0.5 + 9.5 / N, 0))
    found = fem_strips.detect_function(field(unit_square(N), lambda x: left(x) + right(x)))
    assert len(found.polylines) == 2
    assert [line[[0, -1], 1] for line in found.polylines] == [pytest.approx([0, 0])] * 2

"""The feature "straight"."""

from mpi4py import MPI

import numpy as np
import pytest
from _shapes import chessboard, coverage, half_plane, polygon, rectangle
from fields import QUAD, TRIANGLE, field, refined, unit_square
from scipy.spatial import KDTree
from support import photograph

import fem_strips

pytestmark = pytest.mark.collective


def segments_of(image, **options):
    return fem_strips.detect(image, feature="straight", **options).segments


def lengths(segments):
    return np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)


@pytest.mark.parametrize("degrees", [0, 1, 7, 22, 38, 45, 80])
def test_a_fine_chessboard_gives_every_side(degrees):
    image, on_board = chessboard(64, np.radians(degrees), 0.13 + 0.9j)
    segments = segments_of(image.round().astype(np.uint8))
    z = on_board(*segments.T)
    across = np.where(abs((z[1] - z[0]).real) > 0.5, z.imag, z.real)
    error = 8 * np.abs(across - across.mean(axis=0).round()).max(axis=0)
    is_inner = np.abs(segments.mean(axis=1) - 31.5).max(axis=1) < 28
    assert error[is_inner].max() < 0.2 and error.max() < 0.5
    assert lengths(segments).sum() > 0.9 * 2 * 63**2 / 8


@pytest.mark.parametrize("angle", [0, 0.3, np.pi / 4])
def test_every_window_of_a_facade_has_its_own_four_sides(angle):
    centres = [
        (75 + 75j) + (26 * i + 30j * j) * np.exp(1j * angle) for i in (-1, 0, 1) for j in (-1, 0, 1)
    ]
    windows = [rectangle(z.real, z.imag, 18, 22, angle) for z in centres]
    image = 180 - 60 * sum(coverage((150, 150), polygon(corners)) for corners in windows)
    segments = segments_of(np.random.default_rng(0).normal(image, 2))
    assert len(segments) == 36
    assert KDTree(np.concatenate(windows)).query(segments)[0].max() < 0.5


def test_a_long_faint_edge_in_noise_is_one_segment_from_border_to_border():
    side = half_plane(100, 50, 0.2)
    image = np.random.default_rng(0).normal(100 + 30 * coverage((100, 200), side), 10)
    (segment,) = segments_of(image)
    assert np.allclose(np.sort(segment[:, 0]), [0, 199]) and np.abs(side(*segment.T)).max() < 0.3


@pytest.mark.parametrize("shape", [(500, 500), (500, 500, 3)])
def test_noise_gives_nothing(shape):
    noise = np.random.default_rng(0).normal(128, 25, shape).clip(0, 255).astype(np.uint8)
    assert len(segments_of(noise)) == 0


def test_ranks_do_not_change_the_segments():
    image = photograph(150, 200, colour=True)
    shared, alone = segments_of(image), segments_of(image, comm=MPI.COMM_SELF)
    assert len(alone) > 50 and abs(len(shared) - len(alone)) <= 1
    assert (KDTree(shared.mean(axis=1)).query(alone.mean(axis=1))[0] < 0.05).mean() >= 0.98


def test_a_mask_ends_a_segment_and_its_rim_is_none():
    image, mask = 50 + 100 * coverage((60, 80), half_plane(40, 30, 0.1)), np.ones((60, 80), bool)
    mask[:, 50:] = False
    (segment,) = segments_of(image, mask=mask)
    assert np.allclose(np.sort(segment[:, 0]), [0, 49.5], atol=0.5)


def test_the_least_length_holds():
    image = 100 * coverage((60, 80), polygon(rectangle(40, 30, 50, 14, 0.2)))
    assert len(segments_of(image)) == 4
    assert np.allclose(lengths(segments_of(image, segment_min_length=20)), [50, 50], atol=1)


@pytest.mark.parametrize("kind", ["triangles", "quadrilaterals", "graded"])
def test_a_polygon_in_a_field(kind):
    corners, domain = (
        rectangle(0.5, 0.5, 0.6, 0.4, 0.3),
        unit_square(60, QUAD if "quad" in kind else TRIANGLE),
    )
    if kind == "graded":
        domain = refined(domain, lambda x: x[0] < 0.5)
    f = field(domain, lambda x: np.tanh(polygon(corners)(x[0], x[1]) / 0.01))
    found = fem_strips.detect_function(f, feature="straight")
    assert len(found.segments) == 4
    assert KDTree(corners).query(found.segments)[0].max() < 0.005
    assert np.sort(found.region_properties["area"]) == pytest.approx([0.24, 0.76], rel=0.02)


@pytest.mark.parametrize("angle", [0, 0.3])
def test_a_fine_line_is_one_segment_in_its_middle(angle):
    image = 200 - 100 * coverage((60, 80), polygon(rectangle(40, 30, 60, 1, angle)))
    (segment,) = segments_of(image)
    assert np.abs(half_plane(40, 30, angle)(*segment.T)).max() < 0.2
    assert lengths(segment[None]) == pytest.approx([60], abs=2)

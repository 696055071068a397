import numpy as np
import pytest
import skimage.data
from _matching import recall_precision_f, tally
from _shapes import coverage, disc, half_plane, phantom, polygon, rectangle
from skimage.restoration import denoise_tv_chambolle
from support import photograph

import fem_strips


def drawn(shape, outline):
    return fem_strips.detect(50 + 150 * coverage(shape, outline))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("degrees", [0, 1, 8, 22.5, 37, 45, 63, 90, 134, 171])
def test_a_straight_edge_is_located_to_a_twentieth_of_a_pixel(degrees):
    outline = half_plane(30.3, 29.85, np.radians(degrees))
    result = drawn((60, 60), outline)
    (line,) = result.polylines
    assert rms(outline(*line.T)) <= 0.05 and len(result.segments) == 1
    assert np.median(np.abs(np.sin(result.strips["angle"] - np.radians(degrees)))) < 0.01


def test_a_disc_is_located_to_a_tenth():
    outline = disc(64.2, 63.6, 50)
    (circle,) = drawn((128, 128), outline).polylines
    assert rms(outline(*circle.T)) <= 0.1 and np.array_equal(circle[0], circle[-1])


@pytest.mark.parametrize("degrees", [0, 5, 20, 33, 45, 70])
def test_a_tilted_rectangle_has_four_segments_and_one_outline(degrees):
    corners = rectangle(55.3, 54.8, 70, 45, np.radians(degrees))
    result = drawn((110, 110), polygon(corners))
    distances = np.linalg.norm(result.segments.reshape(-1, 1, 2) - corners, axis=2)
    assert len(result.segments) == 4 and ((distances < 1.5).sum(axis=0) == 2).all()
    (outline,) = result.polylines
    assert np.array_equal(outline[0], outline[-1])


@pytest.mark.parametrize("angle", [0, 0.4])
def test_three_regions_meet_in_one_junction(angle):
    below, right = (
        coverage((70, 70), half_plane(34.5, 34.5, angle + a)) for a in (np.pi, np.pi / 2)
    )
    lines = fem_strips.detect(40 + below * (90 + 90 * right)).polylines
    inner = [min(line[[0, -1]], key=lambda end: np.hypot(*(end - 34.5))) for line in lines]
    assert len(lines) == 3 and np.ptp(inner, axis=0).max() == 0
    assert np.hypot(*(inner[0] - 34.5)) < 3


@pytest.mark.parametrize(("sigma", "least"), [(10, 0.99), (30, 0.98), (60, 0.95)])
def test_noisy_phantoms_need_no_option(sigma, least):
    counts = 0
    for seed in range(3):
        clean, truth = phantom(seed)
        noisy = np.random.default_rng(seed).normal(clean, sigma)
        result = fem_strips.detect(noisy)
        counts += tally(result.edges, [truth], 2)
        assert result.parameters["noise"] == pytest.approx(sigma, rel=0.1)
    assert recall_precision_f(counts)[2] >= least
    if sigma > 10:
        weights = sigma * np.array([1.2, 1.6, 2, 2.6])
        rival = min(rms(denoise_tv_chambolle(noisy, w, eps=1e-5) - clean) for w in weights)
        assert rms(result.smooth - clean) < rival


@pytest.mark.parametrize("shape", [(64, 64), (200, 300), (128, 128, 3)])
@pytest.mark.parametrize("sigma", [3, 40])
@pytest.mark.filterwarnings("ignore:found no edges")
def test_pure_noise_gives_next_to_nothing(shape, sigma):
    noise = np.random.default_rng(sigma).normal(128, sigma, shape)
    for image in noise, noise.clip(0, 255).astype(np.uint8):
        assert fem_strips.detect(image).edges.mean() < 0.001


@pytest.mark.parametrize("slope", [0.35, 0.7, 1.3, 2.5])
@pytest.mark.filterwarnings("ignore:found no edges")
def test_a_quantised_ramp_has_no_edges(slope):
    y, x = np.indices((70, 90))
    assert not fem_strips.detect(np.rint(slope * (0.95 * x + 0.2 * y)).astype(int)).edges.any()


@pytest.mark.parametrize("side", [4, 8, 16])
@pytest.mark.parametrize("sigma", [0, 5])
def test_a_busy_drawing_is_not_taken_for_texture(side, sigma):
    y, x = np.indices((96, 96)) // side
    board = np.random.default_rng(0).normal(50 + 150 * ((x + y) % 2), sigma)
    edges = fem_strips.detect(board, repair=False).edges
    edges[:, 1:] |= edges[:, :-1]  # An edge between two pixels may be drawn on either.
    assert edges[side + side // 2 : -side : side, side:-1:side].mean() > 0.9


def test_the_energy_falls_and_given_values_win():
    automatic = fem_strips.detect(photograph())
    assert len(automatic.history) > 1 and (np.diff(automatic.history["energy"]) < 0).all()
    assert (automatic.strength > 0).sum() > automatic.edges.sum()
    given = fem_strips.detect(photograph(), alpha=7, beta=150)
    assert (given.parameters["alpha"], given.parameters["beta"]) == (7, 150)

    threshold = automatic.parameters["threshold"]
    more, fewer = (fem_strips.detect(photograph(), threshold=threshold * k) for k in (0.5, 8))
    assert len(more.strips) > len(automatic.strips) > len(fewer.strips) > 0
    assert fewer.strips["gradient"].min() >= 8 * threshold


def test_a_small_object_in_a_large_noisy_image_keeps_its_shape():
    outline = disc(150, 150, 5)
    image = np.random.default_rng(0).normal(100 + 80 * coverage((300, 300), outline), 3)
    (circle,) = fem_strips.detect(image).polylines
    assert rms(outline(*circle.T)) < 0.5


def test_a_busy_pattern_in_colour_is_found():
    y, x = np.indices((48, 48)) // 4
    board = np.where(((x + y) % 2)[..., None], (238, 255, 34), (34, 102, 255))
    assert fem_strips.detect(board, repair=False).edges.mean() > 0.25


def test_no_point_gets_a_second_strip():
    image = 200 * coverage((40, 40), disc(20, 20, 12))
    strips = fem_strips.detect(image, delta=0.45, threshold=1, n_max=50).strips
    assert len(np.unique(strips[["x", "y"]])) == len(strips) > 0


def test_the_far_solve_finds_the_same_edges_if_it_is_cut_short_or_the_image_is_huge(monkeypatch):
    image = skimage.data.chelsea()
    cut_short = fem_strips.detect(image).edges
    monkeypatch.setattr("fem_strips.fem.coarse_grid.MAX_ITERATIONS", 1000)
    converged = fem_strips.detect(image).edges
    monkeypatch.setattr("fem_strips.fem.coarse_grid.MAX_FACTORISED_AGGREGATES", 0)
    as_if_huge = fem_strips.detect(image).edges

    assert (as_if_huge != converged).sum() < 0.02 * converged.sum()
    assert (cut_short != converged).sum() < 0.06 * converged.sum()

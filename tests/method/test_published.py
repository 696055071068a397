import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from support import centres, photograph, square

import fem_strips

METHODS = ["algorithm1", "algorithm2", "refined"]


def test_algorithm2_on_the_parrots(parrots):
    grey = np.asarray(Image.fromarray(parrots).convert("L"))
    result = fem_strips.detect(grey, method="algorithm2")
    energy = result.history["energy"]
    assert (np.diff(energy) < 0).all() and energy[-1] <= 0.48 * energy[0] and len(energy) <= 12
    assert 0.02 <= result.cut.mean() <= 0.09


@pytest.mark.parametrize("method", ["algorithm2", "refined"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("flipped", [False, True])
def test_a_step_lies_between_its_pixels(method, transposed, flipped):
    image = np.full((24, 40), 60)
    image[:, 16:] = 110
    image = image[:, ::-1] if flipped else image
    result = fem_strips.detect(image.T if transposed else image, method=method, repair=False)
    assert result.strips["y" if transposed else "x"] == pytest.approx(
        23.5 if flipped else 15.5, abs=0.01
    )
    assert result.strips["angle"] == pytest.approx(0 if transposed else np.pi / 2, abs=1e-3)
    edges = result.edges.T if transposed else result.edges
    assert (edges[3:-3].sum(axis=1) == 1).all()


def test_algorithm1_draws_parallel_edges_that_algorithm2_does_not():
    image = np.zeros((40, 60))
    image[:, 30:] = 200
    one, two = (fem_strips.detect(image, method=m).strips for m in METHODS[:2])
    assert len(set(one["x"][one["y"] < 30])) >= 3 and set(two["x"][two["y"] < 30]) == {29.5}


@pytest.mark.parametrize("method", ["algorithm2", "refined"])
def test_a_black_square_has_four_sides(method):
    result = fem_strips.detect(square(0, 255), method=method, repair=False)
    middles = sorted(result.segments.mean(axis=1).round(1).tolist())
    assert middles == [[11.5, 19.5], [23, 9.5], [23, 29.5], [34.5, 19.5]]


@pytest.mark.parametrize("method", [*METHODS, "balls"])
@pytest.mark.parametrize("value", [0, 0.3, 200])
def test_a_constant_image_has_no_edges(method, value):
    result = fem_strips.detect(np.full((20, 30), value), method=method)
    assert len(result.strips) == len(result.polylines) == 0 and result.segments.shape == (0, 2, 2)
    assert not result.edges.any() and not result.strength.any()
    assert result.smooth == pytest.approx(value)


@pytest.mark.parametrize("method", METHODS)
def test_edges_are_thin_and_have_a_strength(method):
    result = fem_strips.detect(photograph(), method=method)
    blocks = ndimage.binary_erosion(result.edges, np.ones((2, 2)))
    assert blocks.sum() <= 0.01 * result.edges.sum()  # Only where two lines cross.
    assert (result.strength[result.edges] > 0).all()
    assert ((result.strips["angle"] >= 0) & (result.strips["angle"] < np.pi)).all()
    assert len(result.polylines) == len(result.polyline_strengths) > 0
    assert len(result.segments) == len(result.segment_strengths) > 0


def test_strips_keep_the_threshold_the_margin_and_their_order():
    strips = fem_strips.detect(photograph(), method="algorithm2", threshold=7, delta=2.9).strips
    assert 7 <= strips["gradient"].min() < 7.5
    assert (centres(strips) > 2.9).all() and (centres(strips) < [127 - 2.9, 95 - 2.9]).all()
    first = strips["gradient"][strips["iteration"] == 0]
    assert (np.diff(first) < 1e-3 * first[1:]).all() and (np.diff(strips["iteration"]) >= 0).all()


def test_n_max_sizes_the_batches_and_runs_to_the_end():
    seen = []
    result = fem_strips.detect(photograph(), method="algorithm2", n_max=20, callback=seen.append)
    assert np.diff(result.history["strips"]).max() == 20 and len(result.history) > 12
    assert np.array_equal(seen, result.history)


def test_only_the_finite_rule_guards_the_energy():
    def energy(**options):
        return fem_strips.detect(photograph(), method="algorithm2", **options).history["energy"]

    assert (np.diff(energy(n_max=40)) < 0).all()
    assert (np.diff(energy(rule="asymptotic")) > 0).any()


def test_an_explicit_width_and_balls_cut_more_cells():
    thin, wide, balls = (
        fem_strips.detect(square(), **options, repair=False).cut[20, 6:18].sum()
        for options in ({}, {"width": 3}, {"method": "balls"})
    )
    assert (thin, wide) == (1, 3) and balls >= 5


@pytest.mark.parametrize("method", ["algorithm2", "refined"])
def test_an_edge_in_colour_alone_is_found(method):
    image = np.empty((30, 40, 3))
    image[:, :20], image[:, 20:] = (150, 100, 100), (100, 125, 103)
    result = fem_strips.detect(image, method=method, repair=False)
    assert len(result.strips) and result.strips["x"] == pytest.approx(19.5, abs=0.01)
    assert np.abs(result.smooth - image).mean() < 1


def test_strips_shorter_than_a_pixel_still_show():
    assert fem_strips.detect(square(), method="algorithm2", epsilon=0.5).edges.sum() > 60

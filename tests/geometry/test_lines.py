import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.morphology import thin

from fem_strips.geometry.lines import Tracer
from fem_strips.geometry.raster import THINNING_PASSES, draw, thinned
from fem_strips.geometry.strips import EDGEL, records
from fem_strips.method.parameters import complete_parameters
from fem_strips.pipeline.strip_search import line_lengths


def stroke(start, end, strength=1.0):
    run = np.subtract(end, start)
    points = np.linspace(start, end, int(np.hypot(*run)) + 1)
    angle = np.arctan2(run[1], run[0]) % np.pi
    return records(EDGEL, points, angle=angle, half_length=0.65, strength=strength, covered=1)


def lines(*strokes, **options):
    tracer = Tracer(line_lengths(complete_parameters(options)), boundary=np.empty((0, 2, 2)))
    return tracer.lines(np.concatenate(strokes))


def test_a_small_gap_is_bridged_and_a_large_one_is_not():
    assert len(lines(stroke((0, 0), (20, 0)), stroke((25, 0), (40, 0))).segments) == 1
    assert len(lines(stroke((0, 0), (20, 0)), stroke((32, 0), (50, 0))).polylines) == 2


def test_parallel_lines_stay_apart_and_keep_their_strengths():
    found = lines(stroke((0, 0), (30, 0), 2), stroke((0, 3), (30, 3), 5))
    assert found.polyline_strengths.tolist() == found.segment_strengths.tolist() == [2, 5]


def test_a_junction_splits_polylines_but_not_segments():
    found = lines(stroke((0, 0), (40, 0)), stroke((20, 3), (20, 30)))
    assert len(found.polylines) == 3 and len(found.segments) == 2
    assert all([20, 0] in line[[0, -1]].tolist() for line in found.polylines)


def test_a_speck_is_dropped_and_splits_nothing():
    assert len(lines(stroke((0, 0), (40, 0)), stroke((20, 3), (20, 4))).polylines) == 1


def test_the_tolerance_and_the_least_length_of_segments():
    bent = stroke((0, 0), (30, 3)), stroke((31, 3), (50, 0))
    assert len(lines(*bent).segments) == 2
    assert len(lines(*bent, segment_tolerance=4).segments) == 1
    assert len(lines(*bent, segment_min_length=25).segments) == 1


def scribble(seed):
    random = np.random.default_rng(seed)
    return np.concatenate([stroke(*random.uniform(0, 60, (2, 2)), k + 1) for k in range(8)])


@settings(max_examples=30)
@given(st.integers(0, 1000))
def test_any_scribble_gives_sound_lines_in_any_order(seed):
    found, reverse = lines(scribble(seed)), lines(scribble(seed)[::-1])
    assert all(len(line) >= 2 and np.isfinite(line).all() for line in found.polylines)
    assert (np.linalg.norm(np.diff(found.segments, axis=1), axis=2) >= 8).all()
    assert found.segments == pytest.approx(reverse.segments)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(0, 60))
def test_bands_are_the_rows_of_the_whole_picture(seed, cut):
    whole, top, bottom = (
        draw(scribble(seed), (60, 60), slice(*rows)) for rows in ((0, 60), (0, cut), (cut, 60))
    )
    assert whole[0].any() and np.array_equal(whole, np.concatenate([top, bottom], axis=1))


@settings(max_examples=20)
@given(st.integers(0, 1000), st.floats(0.1, 0.95))
def test_thinning_is_scikit_images(seed, density):
    pixels = np.random.default_rng(seed).random((20, 30)) < density
    assert np.array_equal(thinned(pixels), thin(pixels, THINNING_PASSES))

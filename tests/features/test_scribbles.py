"""Phases that are learned from strokes, in images, scans and fields."""

import zipfile

from mpi4py import MPI

import numpy as np
import pytest
import tifffile
import ufl
from dolfinx import mesh
from drawn import blobs, detect, distance, shared
from fields import field
from PIL import Image
from scipy import ndimage
from support import ROOT

import fem_strips
from fem_strips.features.scribbles import description, training


def textured(truth, seed=0):
    """Two phases with the same mean, of which the first is smooth and the second rough."""
    noise = np.random.default_rng(seed).normal(size=truth.shape)
    return 100 + noise * np.where(truth == truth.min(), 3, 20)


def strokes_on(truth, every=24):
    """Lines along some rows, which keep away from the borders."""
    is_inside = ndimage.minimum_filter(truth, 5) == ndimage.maximum_filter(truth, 5)
    is_drawn = np.zeros(truth.shape, bool)
    is_drawn[..., every // 2 :: every, :] = True
    return truth * (is_drawn & is_inside)


def two_phases(shape=(96, 110), seed=0):
    return 1 + blobs(shape, 10, 0.5, seed)


@pytest.mark.parametrize("shape", [(96, 110), (24, 40, 44)])
def test_phases_that_differ_only_in_texture(shape):
    truth = 1 + (distance(shape, np.array(shape) / 2) < 0.35 * shape[-1])
    strokes = strokes_on(truth, every=12)
    strokes[np.arange(len(truth)) % 6 > 0] = 0
    result = detect(textured(truth), scribbles=strokes)
    assert np.mean(result.phases == truth) > 0.93
    assert len(result.region_properties) == 2


def test_phases_have_the_strokes_numbers_also_in_the_mesh():
    truth = np.where(two_phases() == 1, 7, 3)
    result = detect(textured(truth), scribbles=strokes_on(truth))
    assert np.mean(result.phases == truth) > 0.9
    assert set(result.to_mesh(size=8).phase_tags.values) == {3, 7}


def test_phases_that_differ_only_in_place():
    layers = np.repeat([1, 2, 3], 30)[:, None].repeat(80, axis=1)
    image = np.random.default_rng(0).normal(np.where(layers == 2, 60, 150), 5)
    result = detect(image, scribbles=strokes_on(layers, every=15))
    assert result.region_properties["phase"].tolist() == [1, 2, 3]
    assert np.mean(result.phases == layers) > 0.98


def test_phases_that_differ_only_in_colour():
    truth = two_phases()
    colours = np.array([[0, 0, 0], [130, 100, 100], [100, 115, 100]])
    image = np.random.default_rng(0).normal(colours[truth], 8)
    assert np.mean(detect(image, scribbles=strokes_on(truth)).phases == truth) > 0.97


def test_a_fine_phase_is_not_washed_out():
    truth = 1 + blobs((128, 128), 2, 0.35)
    image = np.random.default_rng(0).normal(ndimage.gaussian_filter(50.0 * truth, 1), 12)
    strokes = truth * (np.arange(128) % 40 == 20)
    assert np.mean(detect(image, scribbles=strokes).phases == truth) > 0.88


def test_particles_without_a_stroke_are_found():
    discs = np.hypot(*(np.indices((100, 120)) % 20 - 9.5)) < 6
    strokes = np.zeros(discs.shape, int)
    strokes[10, 7:13] = strokes[50, 67:73] = 2
    strokes[20:40, 20] = strokes[60, 30:90] = strokes[45:55, 42] = 1
    image = np.random.default_rng(0).normal(60 + 80 * discs, 8)
    assert detect(image, scribbles=strokes).phase_properties["regions"].tolist() == [1, 30]


@pytest.mark.collective
def test_every_stroke_lies_in_its_phase_even_against_the_data():
    truth = two_phases()
    strokes = strokes_on(truth)
    strokes[40, 40] = 3 - truth[40, 40]
    np.fill_diagonal(strokes[60:70, 5:15], 3)
    phases = detect(textured(truth), scribbles=strokes).phases
    assert np.array_equal(phases[strokes > 0], strokes[strokes > 0])


@pytest.mark.collective
@pytest.mark.parametrize("shape", [(96, 110), (20, 30, 34)])
def test_the_phases_do_not_depend_on_the_ranks(shape):
    truth = 1 + blobs(shape, 6, 0.5)
    data = textured(truth)
    strokes = strokes_on(truth, every=10)
    alone = detect(data, scribbles=strokes, comm=MPI.COMM_SELF)
    assert np.array_equal(detect(data, scribbles=strokes).regions, alone.regions)


def test_a_saved_classifier_serves_another_picture(tmp_path):
    truth = two_phases()
    detect(textured(truth), scribbles=strokes_on(truth, every=12)).save(tmp_path / "first.npz")
    with zipfile.ZipFile(tmp_path / "first.npz") as archive:
        for name in archive.namelist():
            assert np.load(archive.open(name), allow_pickle=False).dtype != object
    classifier = fem_strips.load(tmp_path / "first.npz").classifier

    other = 1 + blobs((120, 90), 10, 0.3, seed=5)
    assert np.mean(detect(textured(other, seed=1), scribbles=classifier).phases == other) > 0.92
    with pytest.warns(UserWarning, match="unlike those that the classifier"):
        detect(textured(other) + 40, scribbles=classifier)
    with pytest.raises(ValueError, match="channels is 3, and the classifier was learned on 1"):
        detect(np.random.default_rng(0).random((60, 60, 3)), scribbles=classifier)
    with pytest.raises(ValueError, match="all data are missing"):
        detect(np.full((20, 20), np.nan), scribbles=classifier)
    with pytest.raises(ValueError, match="pass its classifier"):
        detect(textured(other), scribbles=tmp_path / "first.npz")
    with pytest.raises(ValueError, match="learned in 2 dimensions"):
        detect(np.random.default_rng(0).random((9, 9, 9)), scribbles=classifier)


def test_a_classifier_of_version_1_still_fits_the_filters():
    saved = fem_strips.load(ROOT / "tests/data/version_1/scribbled.npz")
    assert np.mean(detect(saved.image, scribbles=saved.classifier).phases == saved.phases) > 0.995


@pytest.mark.collective
def test_a_detector_describes_a_picture_once(monkeypatch):
    calls = []
    filter_responses = description.filter_responses
    monkeypatch.setattr(
        description, "filter_responses", lambda *both: calls.append(1) or filter_responses(*both)
    )
    truth = two_phases()
    image = textured(truth)
    corrected = strokes_on(truth, every=12)
    with fem_strips.Detector(image.shape) as detector:
        detector(image, scribbles=strokes_on(truth))
        second = detector(image, scribbles=corrected)
        assert len(calls) == 1
        image[:, :50] = image[::-1, :50]
        detector(image, scribbles=corrected)
        assert len(calls) == 2
    assert np.array_equal(second.phases, detect(textured(truth), scribbles=corrected).phases)


@pytest.mark.collective
@pytest.mark.parametrize("kind", ["tags", "function", "expression"])
def test_strokes_on_a_mesh(kind):
    def ripples_on_the_right(x):
        return (x[0] > 0.5) * np.sin(90 * x[0]) * np.sin(90 * x[1])

    def drawn(x):
        return 1 * (abs(x[0] - 0.25) < 0.03) + 4 * (abs(x[0] - 0.75) < 0.03)

    square = mesh.create_unit_square(MPI.COMM_WORLD, 60, 60)
    scribbles = field(square, drawn)
    if kind == "tags":
        cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
        values = drawn(mesh.compute_midpoints(square, 2, cells).T).astype(np.int32)
        scribbles = mesh.meshtags(square, 2, cells[values > 0], values[values > 0])
    elif kind == "expression":
        x = ufl.SpatialCoordinate(square)[0]
        scribbles = ufl.conditional(x < 0.3, 1, ufl.conditional(x > 0.7, 4, 0))
    found = fem_strips.detect_function(field(square, ripples_on_the_right), scribbles=scribbles)
    assert found.region_properties["phase"].tolist() == [1, 4]
    assert found.region_properties["area"] == pytest.approx([0.5, 0.5], abs=0.04)


def test_tags_of_another_mesh_are_refused():
    coarse, fine = (mesh.create_unit_square(MPI.COMM_WORLD, count, count) for count in (6, 12))
    tags = mesh.meshtags(coarse, 2, np.int32([0, 5]), np.int32([1, 2]))
    with pytest.raises(ValueError, match="another mesh"):
        fem_strips.detect_function(field(fine, lambda x: x[0]), scribbles=tags)


def with_stroke(value, rows=slice(5, 7), shape=(20, 24)):
    strokes = np.zeros(shape)
    strokes[15] = 1
    strokes[rows] = value
    return strokes


@pytest.mark.collective
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scribbles": with_stroke(2, shape=(24, 20))}, r"has the shape \(24, 20\)"),
        ({"scribbles": with_stroke(1)}, "at least two phases, but these have only one"),
        ({"scribbles": np.zeros((20, 24))}, "at least two phases, but these have none"),
        ({"scribbles": with_stroke(2, slice(0, 2))}, "phase 2 lie only on missing data"),
        ({"scribbles": with_stroke(1.5)}, "whole numbers from 1 to 255.* 1.5"),
        ({"scribbles": with_stroke(2), "phases": 2}, "scribbles and phases exclude"),
        ({"scribbles": with_stroke(2), "level": 0.5}, "level and scribbles exclude"),
        ({"scribbles": with_stroke(2), "feature": "grains"}, "scribbles and feature='grains'"),
        ({"scribbles": with_stroke(2), "scale": 0.5}, "scribbles and scale exclude"),
    ],
)
def test_bad_scribbles_are_refused(options, cause):
    image = np.random.default_rng(0).random((20, 24))
    image[:3] = np.nan
    with pytest.raises(ValueError, match=cause):
        fem_strips.detect(image, **options)


def test_a_missing_scikit_learn_is_named(monkeypatch):
    monkeypatch.setattr(training, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r'pip install "\.\[scribbles\]"'):
        fem_strips.detect(np.random.default_rng(0).random((20, 24)), scribbles=with_stroke(2))


def test_the_oxide_layer_of_a_coating():
    (path,) = shared("micrographs/coating/00.png")
    image = np.asarray(Image.open(path))[200:, :300]
    truth = np.asarray(Image.open(path.with_suffix(".label.png")))[200:, :300]
    found = detect(image, scribbles=strokes_on(truth, every=45)).phases == 2
    assert (found & (truth == 2)).sum() / (found | (truth == 2)).sum() > 0.85


def test_the_white_matter_of_a_brain_from_three_slices():
    (path,) = shared("scans/brain.tif")
    scan = tifffile.imread(path)
    is_white = tifffile.imread(path.with_suffix(".label.tif")) > 0
    strokes = np.zeros(scan.shape, int)
    for index in len(scan) * np.array([1, 2, 3]) // 4:
        labels = 1 + is_white[index]
        is_inside = ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3)
        strokes[index, 8::16] = (labels * is_inside)[8::16]
    found = fem_strips.detect_volume(scan, mask=scan > 0, scribbles=strokes).phases == 2
    assert 2 * (found & is_white).sum() / (found.sum() + is_white.sum()) > 0.94

"""Hot voxels are repaired, and the fine structures of a scan are not taken for them."""

from mpi4py import MPI

import numpy as np
import pytest
import tifffile
from drawn import distance, shared
from scipy import ndimage

import fem_strips
from fem_strips.grid.repair.impulses import repair_impulses
from fem_strips.grid.window import Window

SHAPE = (30, 32, 34)
IS_IN_BALL = distance(SHAPE, 15) < 9


def noisy_ball():
    return np.random.default_rng(0).normal(1100 + 600 * IS_IN_BALL, 40)


def at_random(fraction, shape=SHAPE):
    return np.random.default_rng(1).random(shape) < fraction


@pytest.mark.collective
@pytest.mark.parametrize("options", [{}, {"feature": "edges"}], ids=str)
@pytest.mark.parametrize("fraction", [0.0015, 0.01])
def test_hot_voxels_make_no_regions(fraction, options):
    is_hot = at_random(fraction)
    scan = fem_strips.detect_volume(np.where(is_hot, 65535, noisy_ball()), **options)
    assert scan.reading["repaired"] == is_hot.sum()
    assert scan.regions.max() == 2
    assert np.mean((scan.regions == 2) != IS_IN_BALL) < 0.01
    assert np.array_equal(scan.image != noisy_ball(), is_hot)


def test_hot_voxels_do_not_take_the_phase_of_real_bone():
    (path,) = shared("scans/bone.tif")
    bone = tifffile.imread(path)[:32, :32, :32]
    clean = fem_strips.detect_volume(bone, phases=2)
    spoiled = fem_strips.detect_volume(
        np.where(at_random(0.001, bone.shape), 5000.0, bone), phases=2
    )
    assert "repaired" not in clean.reading
    assert np.mean(spoiled.phases != clean.phases) < 0.02


def test_hot_voxels_can_stay():
    scan = fem_strips.detect_volume(np.where(at_random(0.001), 65535, noisy_ball()), repair=False)
    assert "repaired" not in scan.reading
    assert scan.smooth.max() > 2000


@pytest.mark.parametrize("shape", [(40, 40, 40), (250, 250)], ids=["volume", "image"])
def test_two_hot_values_side_by_side_do_not_shield_the_others(shape):
    values = np.random.default_rng(0).normal(1100 + 600 * (distance(shape, 20) < 12), 40)
    is_hot = at_random(0.0005, shape)
    is_hot[(10,) * (len(shape) - 1)][10:12] = True
    detect = fem_strips.detect_volume if len(shape) == 3 else fem_strips.detect
    result = detect(np.where(is_hot, 65535, values), feature="edges")
    assert result.reading["repaired"] == is_hot.sum()


@pytest.mark.parametrize("kind", ["wire", "diagonal", "sheet", "cube", "bead"])
def test_a_fine_structure_is_no_hot_voxel(kind):
    z, y, x = np.indices((90, 90, 90))  # So large that the sample of the values misses some.
    structure = {
        "wire": lambda: (y == 4) & (x == 4),
        "diagonal": lambda: (z == y) & (y == x - 1),
        "sheet": lambda: z == 4,
        "cube": lambda: (z // 2 == 2) & (y // 2 == 2) & (x // 2 == 2),
        "bead": lambda: 5 * ndimage.gaussian_filter(1.0 * ((z == 4) & (y == 4) & (x == 4)), 0.7),
    }[kind]()
    values = np.random.default_rng(0).normal(1000 + 9000 * structure, 40)
    box = tuple(slice(0, length) for length in values.shape)
    window = Window(values[..., None], box, owned=box, grid_size=values.shape)
    assert repair_impulses(MPI.COMM_SELF, window).global_count == 0


@pytest.mark.parametrize("options", [{}, {"phases": 2}], ids=str)
def test_a_segmentation_keeps_its_lone_voxels(options):
    is_solid = IS_IN_BALL ^ at_random(0.004)
    scan = fem_strips.detect_volume(200 * is_solid, **options)
    assert "repaired" not in scan.reading
    assert np.array_equal(scan.phases == 2, is_solid)

"""Particles that are crowded, packed or bent, and those of masks and label images."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from drawn import balls, detect, distance, imaged, overlaps, places, shared
from fields import field
from PIL import Image
from scipy.spatial import KDTree

import fem_strips


def particles_of(data, **options):
    result = detect(data, feature="particles", **options)
    return result.regions * (result.phases == 2)


def count(particles):
    return len(np.setdiff1d(particles, 0))


def packing(shape, pitch, fill):
    """Balls on a slightly shaken lattice, which overlap until they fill this fraction."""
    centres = pitch * (places(np.floor_divide(shape, pitch)).reshape(-1, len(shape)) + 0.5) - 0.5
    centres += np.random.default_rng(0).uniform(-0.03, 0.03, centres.shape) * pitch
    gaps, nearest = KDTree(centres).query(places(shape))
    return (1 + nearest) * (gaps < np.quantile(gaps, fill))


def flakes(rows, dimension, radius):
    """A square of flakes of 40 by 6 cells, each turned at random and bent to this radius."""
    rng = np.random.default_rng(0)
    truth = np.zeros((50 * rows, 50 * rows, 24)[:dimension], int)
    offsets = places((50, 50, 24)[:dimension]) - (24.5, 24.5, 11.5)[:dimension]
    for label, (row, column) in enumerate(np.ndindex(rows, rows), start=1):
        turned = (offsets[..., 0] + 1j * offsets[..., 1]) * np.exp(2j * np.pi * rng.random())
        from_centre = turned + radius
        inside = (abs(np.angle(from_centre)) * radius < 20) & (abs(abs(from_centre) - radius) < 3)
        inside &= (abs(offsets[..., 2:]) < 8).all(axis=-1)
        truth[50 * row : 50 * row + 50, 50 * column : 50 * column + 50] = label * inside
    return truth


PACKINGS = [((120, 140), 20, 0.7), ((120, 140), 20, 0.85), ((42, 42, 42), 14, 0.62)]


@pytest.mark.parametrize("contrast", [120, -50])
@pytest.mark.parametrize(("shape", "pitch", "fill"), PACKINGS)
def test_each_ball_of_a_dense_packing_is_a_particle(shape, pitch, fill, contrast):
    truth = packing(shape, pitch, fill)
    found = particles_of(imaged(100 + contrast * (truth > 0)))
    assert count(found) == truth.max()
    assert overlaps(found, truth).min() > 0.85


@pytest.mark.collective
@pytest.mark.parametrize(("shape", "pitch", "fill"), PACKINGS)
def test_a_mask_keeps_its_voxels(shape, pitch, fill):
    truth = packing(shape, pitch, fill)
    found = particles_of(truth > 0)
    assert np.array_equal(found > 0, truth > 0)
    assert count(found) == truth.max()
    assert overlaps(found, truth).min() > 0.9


def test_a_mask_keeps_its_specks_and_holes():
    mask = balls((120, 140), 8, 12) > 0
    mask ^= np.random.default_rng(0).random(mask.shape) < 0.002
    assert np.array_equal(particles_of(mask) > 0, mask)


def test_round_pores_in_a_solid_are_the_particles():
    pores = packing((120, 140), 20, 0.3)
    assert overlaps(particles_of(imaged(200 - 120 * (pores > 0))), pores).min() > 0.85


@pytest.mark.parametrize("is_mask", [False, True])
@pytest.mark.parametrize(("rows", "dimension", "radius"), [(5, 2, 60), (5, 2, 30), (2, 3, 40)])
def test_a_bent_flake_is_one_particle(rows, dimension, radius, is_mask):
    truth = flakes(rows, dimension, radius)
    found = particles_of(truth > 0 if is_mask else imaged(60 + 120 * (truth > 0)))
    assert count(found) == rows**2
    assert overlaps(found, truth).min() > 0.8


@pytest.mark.collective
@pytest.mark.parametrize(
    ("shape", "pitch", "fill"),
    [((160, 160), 20, 0.4), ((160, 160), 20, 0.95), ((48,) * 3, 12, 0.3)],
)
def test_each_instance_label_is_a_particle(shape, pitch, fill):
    truth = packing(shape, pitch, fill)
    found = particles_of(truth)
    assert count(found) == 64
    assert overlaps(found, truth).min() == 1


def test_touching_particles_of_a_few_flat_greys_are_split():
    truth = balls((120, 140), 8, 12)
    found = particles_of(np.where(truth > 0, 100 + 50 * (truth == 1), 20))
    assert count(found) == 8
    assert overlaps(found, truth).min() > 0.9


def test_a_smooth_spot_with_few_grey_levels_is_no_label_image():
    spot = np.rint(8 * np.exp(-((distance((200, 200), 100) / 50) ** 2)))
    assert count(particles_of(spot)) == 1


@pytest.mark.collective
def test_a_packing_on_a_mesh():
    def inside_discs(x):
        return 1.0 * (np.hypot(x[0] % 0.25 - 0.125, x[1] % 0.25 - 0.125) < 0.13)

    domain = mesh.create_unit_square(MPI.COMM_WORLD, 90, 90)
    result = fem_strips.detect_function(field(domain, inside_discs), feature="particles")
    assert result.phase_properties["regions"][1] == 16
    assert result.phase_properties["fraction"][1] == pytest.approx(0.83, abs=0.02)


def test_dim_nuclei_are_found_beside_bright_ones():
    (path,) = shared("micrographs/crowded/*.label.png")
    truth = np.asarray(Image.open(path))
    found = particles_of(np.asarray(Image.open(str(path).replace(".label", ""))))
    assert np.average(overlaps(found, truth), weights=np.bincount(truth.ravel())[1:]) > 0.7


def test_a_gamma_curve_hardly_shrinks_uneven_nuclei():
    path = shared("micrographs/nuclei/*.label.png")[2]
    image = np.asarray(Image.open(str(path).replace(".label", ""))) / 255
    areas = [np.count_nonzero(particles_of(image**gamma)) for gamma in (1, 1.6)]
    assert areas[1] == pytest.approx(areas[0], rel=0.15)  # At half the contrast, it is 0.24.

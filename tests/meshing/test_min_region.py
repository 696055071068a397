"""The option `min_region`, by which small regions join their neighbours before they are meshed."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from drawn import detect, imaged
from fields import areas, field, measure, unit_square
from skimage.measure import label

import fem_strips
from fem_strips.regions.small_regions import without_small_regions

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def halves_with_specks(dimension):
    """Two halves, of which the second holds a speck. Another lies mostly in the first."""
    labels = np.zeros((12,) * dimension, int)
    labels[..., 6:] = 1
    middle = (slice(5, 7),) * (dimension - 1)
    labels[(*middle, slice(5, 6))] = 2
    labels[(*middle, slice(8, 10))] = 2
    return labels


def tags_in(data):
    return set().union(*comm.allgather(set(data.cell_tags.values.tolist())))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_speck_joins_the_neighbour_with_the_largest_border(dimension):
    labels = halves_with_specks(dimension)
    result = detect(labels, feature="labels")
    first, second = result.regions.flat[[0, -1]]
    data = result.to_mesh(2, min_region=9)
    assert tags_in(data) == {first, second}
    assert areas(data)[[first, second]] == pytest.approx(labels.size / 2, rel=0.003)
    assert measure(data, "dS", 1) == pytest.approx(12 ** (dimension - 1), rel=0.05)
    assert measure(data, "dS", 2) == 0
    phase_of_cell = result.region_properties["phase"][data.cell_tags.values - 1]
    assert np.array_equal(data.phase_tags.values, phase_of_cell)


def test_a_region_of_just_that_many_pixels_stays_wherever_they_are_placed():
    result = detect(halves_with_specks(2), feature="labels")
    counts = [len(tags_in(result.to_mesh(min_region=n, pixel_size=0.1))) for n in (2, 4, 4.5)]
    assert counts == [4, 3, 2]


def test_a_scan_counts_in_voxels_and_is_meshed_alike_in_blocks_whole_and_loaded(tmp_path):
    labels = halves_with_specks(3)
    options = {"feature": "labels", "spacing": (0.3, 0.1, 0.1)}
    result = fem_strips.detect_volume(labels, **options)
    result.save(path := comm.bcast(tmp_path) / "scan.npz")
    comm.Barrier()
    expected = areas(result.to_mesh(0.1, min_region=8))
    assert np.count_nonzero(expected) == 3
    assert areas(fem_strips.load(path).to_mesh(0.1, min_region=8)) == pytest.approx(expected)
    in_blocks = fem_strips.mesh_volume(labels, 0.1, min_region=8, **options)
    assert areas(in_blocks) == pytest.approx(expected)


def test_ties_are_broken_alike_on_any_number_of_ranks():
    labels = np.random.default_rng(0).integers(0, 4, (8, 9, 10))
    options = {"size": 1, "min_region": 30, "feature": "labels"}
    shared = areas(fem_strips.mesh_volume(labels, **options))
    alone = areas(fem_strips.mesh_volume(labels, comm=MPI.COMM_SELF, **options))
    assert np.count_nonzero(alone) > 1 and shared == pytest.approx(alone)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_field_counts_in_its_cells(dimension):
    domain = unit_square(8) if dimension == 2 else mesh.create_unit_cube(comm, 8, 8, 8)
    cell_count = 2**2 * 2 if dimension == 2 else 2**3 * 6
    box = field(domain, lambda x: 1.0 * (np.abs(x[:dimension] - 0.5) < 1 / 8).all(0), ("DG", 0))
    result = fem_strips.detect_function(box, feature="labels")
    assert tags_in(result.to_mesh(0.1, min_region=cell_count - 1)) == {1, 2}
    assert len(tags_in(result.to_mesh(0.1, min_region=cell_count + 1))) == 1


@pytest.mark.parametrize("shape", [(30, 40), (9, 10, 11)])
@pytest.mark.parametrize("seed", range(3))
def test_the_survivors_are_connected_large_and_closed_by_their_borders(shape, seed):
    labels = np.random.default_rng(seed).integers(0, 2 + seed, shape)
    before = detect(labels, feature="labels")._findings.regions()
    after = without_small_regions(before, 8)
    count = len(before.table.regions)

    volumes = np.bincount(after.labels.ravel(), minlength=count + 1)[1:]
    assert after.table.volumes == pytest.approx(volumes) and volumes.sum() == labels.size
    assert volumes[volumes > 0].min() >= 8
    assert label(after.labels, connectivity=1).max() == np.count_nonzero(volumes)
    was_large = before.table.volumes[before.labels - 1] >= 8
    assert np.array_equal(after.labels[was_large], before.labels[was_large])

    new_label = np.zeros(count + 1, int)
    new_label[before.labels] = after.labels
    enclosed = np.bincount(new_label[1:], before.borders.volumes(count), count + 1)[1:]
    assert after.borders.volumes(count) == pytest.approx(enclosed, abs=1e-3)
    assert not after.borders.is_crack.any()
    assert len(shape) == 2 or (np.diff(after.borders.sides) > 0).all()


def test_two_regions_of_one_phase_stay_two_if_a_speck_between_them_goes():
    labels = np.zeros((4, 21), int)
    labels[:, 10] = 1
    result = detect(labels, feature="labels")
    data = result.to_mesh(only=1, min_region=5)
    assert tags_in(data) == {*result.regions[0, [0, -1]]}
    assert data.loose_pieces == 0 and areas(data).sum() == pytest.approx(labels.size)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_speck_among_missing_data_is_left_out(dimension):
    labels = np.zeros((12,) * dimension, int)
    mask = np.zeros(labels.shape, bool)
    mask[..., :6] = True
    mask[(slice(8, 10),) * dimension] = True
    data = detect(labels, feature="labels", mask=mask).to_mesh(1.5, min_region=9)
    assert data.loose_pieces == 0
    assert areas(data).sum() == pytest.approx(labels.size / 2, rel=0.01)


def test_only_passes_over_the_regions_that_have_gone():
    image = np.zeros((60, 90))
    image[10:50, 10:50] = image[24:36, 66:78] = 200
    result = fem_strips.detect(imaged(20 + image))
    assert result.phase_properties is None
    large, small = result.regions[30, [30, 72]]
    assert tags_in(result.to_mesh(only=[large, small], min_region=200)) == {large}
    with pytest.raises(ValueError, match="every region that was named is smaller than a min_r"):
        result.to_mesh(only=small, min_region=200)


def test_an_empty_mesh_is_refused():
    words = "nothing to mesh, since every region is smaller than a min_region of 2000"
    with pytest.raises(ValueError, match=words):
        detect(halves_with_specks(2), feature="labels").to_mesh(min_region=2000)
    with pytest.raises(ValueError, match=words):
        fem_strips.mesh_volume(halves_with_specks(3), feature="labels", min_region=2000)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "8", True, [8]], ids=repr)
def test_a_bad_value_is_refused(value):
    with pytest.raises(ValueError, match="min_region must be positive and finite"):
        detect(halves_with_specks(2), feature="labels").to_mesh(min_region=value)

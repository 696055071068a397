"""Tetrahedra whose size varies, and the pieces that span an axis."""

import re

from mpi4py import MPI

import nibabel
import numpy as np
import pytest
from dolfinx import mesh
from drawn import detect, distance, grains
from fields import field
from solids import Tetrahedra, assert_fills, assert_keeps_connections, assert_same_cells
from support import command, succeeded

import fem_strips
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.options import MeshArguments, MeshOptions
from fem_strips.meshing.solid.memory import MeshEstimate, require_memory_for_tetrahedra
from fem_strips.meshing.solid.sources import box_of

BALL = distance((32, 32, 32), 15.5) < 8


def cell_count(data):
    return data.mesh.topology.index_map(3).size_global


def test_each_phase_has_its_size():
    result = detect(BALL)
    cells = Tetrahedra.of(result.to_mesh({1: 6, 2: 2}))
    is_inside = cells.labels == result.regions[16, 16, 16]
    assert cells.volumes[~is_inside].mean() > 3 * cells.volumes[is_inside].mean()
    assert cells.mean_sides[is_inside].mean() == pytest.approx(2, rel=0.15)
    assert cells.least_angle > 15


def test_a_phase_that_is_left_out_does_not_set_the_size():
    result = detect(BALL)
    assert_same_cells(result.to_mesh({1: 1, 2: 4}, only=2), result.to_mesh(4, only=2))


def test_sizes_for_phases_that_are_all_left_out_are_refused():
    with pytest.raises(ValueError, match=r"no phase that is to be meshed.*phase of each label"):
        detect(BALL).to_mesh({1: 1}, only_labels=1)


def test_max_size_lets_the_cells_of_all_phases_grow():
    result = detect(BALL)
    assert cell_count(result.to_mesh({1: 2, 2: 3}, 8)) < 0.6 * cell_count(
        result.to_mesh({1: 2, 2: 3})
    )


def from_plane(x):
    return np.abs(x[0] + 0.3 * x[1] - 40)


@pytest.mark.collective
def test_a_fine_band_is_the_same_on_any_number_of_ranks():
    labels = grains(6, (12, 20, 110))
    options = {"size": lambda x: np.where(from_plane(x) < 3, 1, 4), "feature": "labels"}
    data = fem_strips.mesh_volume(labels, **options)
    assert_same_cells(data, fem_strips.mesh_volume(labels, comm=MPI.COMM_SELF, **options))
    assert_fills(data, (110, 20, 12))
    assert_keeps_connections(data, detect(labels, feature="labels").regions)

    cells = Tetrahedra.of(data)
    distances = from_plane(cells.corners.mean(axis=1).T)
    assert cells.mean_sides[distances < 3].mean() == pytest.approx(1, rel=0.15)
    assert np.average(cells.mean_sides, weights=cells.volumes * (distances > 12)) > 3
    assert cells.least_angle > 15


@pytest.mark.collective
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
def test_a_function_on_the_mesh_of_the_field(element):
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 10, 10, 10)
    found = fem_strips.detect_function(field(cube, lambda x: x[0] - 0.23), level=0)
    size = field(cube, lambda x: np.where(x[2] > 0.79, 0.05, 0.25), element)
    cells = Tetrahedra.of(found.to_mesh(size))
    height = cells.corners[..., 2].mean(axis=1)
    assert cells.mean_sides[height > 0.8].mean() == pytest.approx(0.05, rel=0.15)
    assert cells.mean_sides[height < 0.4].mean() > 0.15


def test_the_size_does_not_count_where_data_are_missing():
    radius = distance((16, 16, 16), 7.5)

    def size(x):
        return np.linalg.norm(x - 7.5, axis=0) - 2

    assert cell_count(fem_strips.mesh_volume(radius < 7, size, mask=radius > 4)) > 0
    with pytest.raises(ValueError, match="positive and finite"):
        fem_strips.mesh_volume(radius < 7, size)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("size", "words"),
    [
        (lambda x: np.where(x.sum(axis=0) == 93, np.nan, 3), r"but it is nan at \(31, 31, 31\)"),
        (lambda x: x[0] - 1, "size must be positive and finite"),
        (lambda x: x, "one number for each point"),
        (lambda x: np.where(x[0] == 5, 1e-3, 3), r"falls to 0.001 .* times as large would fit"),
        ({2: -1}, r"size\[2\] must be positive"),
        ({3: 2}, "size names the phase 3, but the phases are 1, 2"),
        ({"1": 2}, "the keys of size must be"),
    ],
)
def test_a_bad_size_is_refused(size, words):
    with pytest.raises(ValueError, match=words):
        fem_strips.mesh_volume(BALL, size)


def test_a_proposed_size_fits_the_ranks_that_it_keeps_busy():
    shape = 256, 256, 256
    estimate = MeshEstimate(box_of(shape, (1, 1, 1)), shape)
    budget = MemoryBudget(int(12e6), ranks=2000)

    def require(size):
        options = MeshOptions.of(MeshArguments(size), 3, 3)
        return require_memory_for_tetrahedra(budget, estimate, options)

    with pytest.raises(ValueError, match="would fit") as refusal:
        require(2)
    assert "more ranks" not in str(refusal.value)
    assert require(float(re.search(r"A size of (\S+) would", str(refusal.value))[1])) > 0


def channels_and_cave():
    """Nine channels along z, and a closed cave that is larger than any of them."""
    _, y, x = np.indices((16, 24, 40))
    channels = (np.hypot(y % 8 - 3.5, x % 8 - 3.5) < 2) & (x < 24)
    return channels, distance(channels.shape, (7.5, 12, 31)) < 5.5


@pytest.mark.collective
def test_each_channel_that_spans_the_axis_is_kept():
    channels, cave = channels_and_cave()
    result = detect(channels | cave)
    data = result.to_mesh(only=2, drop_loose="z")
    assert Tetrahedra.of(data).component_labels() == np.unique(result.regions[channels]).tolist()
    assert len(np.unique(result.regions[channels])) == 9
    assert data.loose_pieces == 1
    with pytest.raises(ValueError, match="no piece joins the two sides across x"):
        result.to_mesh(only=2, drop_loose="x")


def test_axes_and_places_are_those_of_the_world(tmp_path):
    channels, cave = channels_and_cave()
    z_becomes_x = np.array([[0, 0, -1, 100], [0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Image(np.uint8(channels | cave).T, z_becomes_x), tmp_path / "a.nii")
    data = fem_strips.mesh_volume(
        tmp_path / "a.nii", lambda x: np.where(x[0] > 96, 1, 4), only=2, drop_loose="x", world=True
    )
    cells = Tetrahedra.of(data)
    x = cells.corners[..., 0].mean(axis=1)
    assert len(cells.component_labels()) == 9
    assert cells.mean_sides[x > 96].mean() < 0.8 * cells.mean_sides[x < 92].mean()


def test_the_command_gives_what_python_gives(tmp_path):
    volume = np.logical_or(*channels_and_cave())
    np.save(tmp_path / "a.npy", volume)
    flags = "detect a.npy --volume --mesh-size 1=4,2=2 --only 2 --drop-loose z --periodic"
    words = [*flags.split(), "--skip-existing"]
    run = succeeded(command(*words, cwd=tmp_path, ranks=2))
    data = fem_strips.mesh_volume(volume, {1: 4, 2: 2}, only=2, drop_loose="z", periodic=True)
    assert f"{cell_count(data)} tetrahedra, without 1 loose" in run.stdout
    assert "skipped" in command(*words, cwd=tmp_path).stdout

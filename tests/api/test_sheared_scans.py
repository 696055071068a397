"""The tables of a sheared scan are true, and `mesh_volume` tells what it leaves out."""

from mpi4py import MPI

import numpy as np
import pytest
from instruments import nifti
from support import command, succeeded

import fem_strips

comm = MPI.COMM_WORLD
SHEARED = np.array([[0, 0.8, 0.5, 5], [-0.7, 0, 0, 6], [0, 0, 0.9, 7]])
SHAPE = 24, 36, 28
CENTRE = SHEARED @ [13, 18, 11, 1]
RADIUS = 7
pytestmark = pytest.mark.filterwarnings("ignore:.*its slices are sheared")


def write_ball(path):
    """A ball that is round in the scanner, and so is not among the voxels."""
    indices = np.moveaxis(np.indices(SHAPE)[::-1], 0, -1)
    distance = np.linalg.norm(indices @ SHEARED[:, :3].T + SHEARED[:, 3] - CENTRE, axis=-1)
    return nifti(path, 40 + 160 * np.clip(RADIUS + 0.5 - distance, 0, 1), SHEARED)


def outer_area():
    a, b, c = (SHEARED[:, :3] * SHAPE[::-1]).T
    return 2 * np.linalg.norm(np.cross([a, b, c], [b, c, a]), axis=1).sum()


@pytest.mark.collective
@pytest.mark.parametrize("options", [{"level": 120}, {"phases": 2}, {"feature": "edges"}])
def test_volumes_areas_and_centroids_are_true(common_path, options):
    path = comm.bcast(write_ball(common_path / f"{comm.rank}.nii"))
    found = fem_strips.detect_volume(path, **options)
    found.save(saved := common_path / "a.npz")
    for result in found, fem_strips.load(saved):
        regions = result.region_properties
        whole_volume = np.prod(SHAPE) * np.linalg.det(SHEARED[:, :3])
        assert regions["volume"].sum() == pytest.approx(whole_volume)
        ball = regions[1]
        assert ball["volume"] == pytest.approx(4 / 3 * np.pi * RADIUS**3, rel=0.02)
        assert ball["area"] == pytest.approx(4 * np.pi * RADIUS**2, rel=0.02)

        indices = np.divide(ball[["x", "y", "z"]].tolist(), result.spacing[::-1])
        assert np.dot(result.reading["transform"], [*indices, 1]) == pytest.approx(CENTRE, abs=0.05)

        outer, inner = result.region_contacts["area"]
        assert outer == pytest.approx(outer_area())
        assert inner == pytest.approx(result.to_pyvista(world=True)["surfaces"].area)


def test_the_files_of_the_command_are_true(tmp_path):
    path = write_ball(tmp_path / "a.nii")
    succeeded(
        command("detect", path, "--volume", "--level", 120, "--formats", "regions", "-o", tmp_path)
    )

    def column(table, name):
        return np.genfromtxt(tmp_path / f"a.{table}.csv", delimiter=",", names=True)[name]

    area = pytest.approx(4 * np.pi * RADIUS**2, rel=0.02)
    assert column("regions", "area")[1] == area
    assert column("phases", "volume")[1] == pytest.approx(4 / 3 * np.pi * RADIUS**3, rel=0.02)
    assert column("phase_contacts", "area").tolist() == [pytest.approx(outer_area()), area]


@pytest.mark.collective
def test_mesh_volume_reports_the_padding_that_it_leaves_out():
    rows, columns = np.indices((32, 32)) - 15.5
    radius = np.broadcast_to(np.hypot(rows, columns), (6, 32, 32))
    values = 200 * (radius < 8) + np.random.default_rng(0).normal(0, 8, radius.shape)
    padded = np.where(radius < 16, values, -3024)
    words = rf"{np.count_nonzero(radius >= 16)} voxels missing \(padding of -3024\)"
    with pytest.warns(UserWarning, match=words):
        fem_strips.mesh_volume(padded, size=4, level=100)

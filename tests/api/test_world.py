"""Scans in their true size and place."""

import json

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista
import tifffile
from dolfinx.mesh import compute_midpoints
from drawn import distance
from instruments import BALL, CENTRE, PATIENT, RADIUS, dicom_series, nifti, opened, voxels
from support import command, only_error, succeeded

import fem_strips

comm = MPI.COMM_WORLD
FLIPPED = np.array([[-0.5, 0, 0, 40], [0, 0.5, 0, -7], [0, 0, 1, 100]])
TILTED = np.array([[0, 0.48, 0, 5], [-0.5, 0, 0, 6], [0, 0.14, 1, 7]])
pytestmark = pytest.mark.filterwarnings("ignore:.*its slices are sheared")


def ball_in(transform):
    volume = 4 / 3 * np.pi * RADIUS**3 * abs(np.linalg.det(transform[:, :3]))
    return pytest.approx(volume, rel=0.04), pytest.approx(transform @ [*CENTRE[::-1], 1], abs=0.15)


def measured(corners):
    """The signed volume and the centre of tetrahedra."""
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6
    volume, *moment = comm.allreduce(np.r_[volumes.sum(), volumes @ corners.mean(axis=1)])
    return volume, np.divide(moment, volume)


def enclosed(points, triangles):
    """Likewise, within a surface. The volume is positive if its normals point outward."""
    return measured(np.insert(points[triangles], 0, 0, axis=1))


def corners_of(data):
    geometry = data.mesh.geometry
    return geometry.x[geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap]


@pytest.mark.collective
@pytest.mark.parametrize("transform", [FLIPPED, TILTED])
def test_meshes_lie_where_the_scanner_says(common_path, transform):
    path = nifti(common_path / f"{comm.rank}.nii.gz", BALL, transform)
    data = fem_strips.mesh_volume(comm.bcast(path), size=0.8, level=120, world=True)
    corners = corners_of(data)
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()
    cells = data.phase_tags.find(2)
    assert measured(corners[cells[cells < data.mesh.topology.index_map(3).size_local]]) == ball_in(
        transform
    )


def test_surfaces_voxels_and_walls_in_a_mirrored_world(tmp_path):
    fem_strips.detect_volume(nifti(tmp_path / "a.nii", BALL, FLIPPED)).save(tmp_path / "a.npz")
    result = fem_strips.load(tmp_path / "a.npz")
    assert (result.reading["transform"], result.spacing_source) == (FLIPPED.tolist(), "NIfTI")
    own, placed = result.surfaces, result.to_pyvista(world=True)["surfaces"]
    assert enclosed(own.points, own.regular_faces)[1] == pytest.approx([11.5, 8, 9], abs=0.15)
    volume, centre = enclosed(placed.points, placed.regular_faces)
    assert (volume * np.sign(enclosed(own.points, own.regular_faces)[0]), centre) == ball_in(
        FLIPPED
    )

    result.write(tmp_path / "a.vti", world=True)
    grid = pyvista.read(tmp_path / "a.vti")
    inside = [grid.GetPoint(k) for k in np.flatnonzero(grid["regions"] == 2)]
    assert np.mean(inside, axis=0) == ball_in(FLIPPED)[1]

    data = result.to_dolfinx(2, world=True)
    corners = corners_of(data)
    assert (np.linalg.det(corners[:, [1, 2, 4]] - corners[:, :1]) > 0).all()
    assert corners[data.cell_tags.find(2)].mean(axis=(0, 1)) == pytest.approx(
        [28.5, 1, 109], abs=0.5
    )
    upright = result.to_dolfinx(2)
    for tag in np.unique(upright.facet_tags.values)[1:]:  # Each wall faces the way that it did.
        assert facing(data, tag) == facing(upright, tag)


def facing(data, tag):
    x = data.mesh.geometry.x
    middle = compute_midpoints(data.mesh, 2, data.facet_tags.find(tag)).mean(axis=0)
    return (2 * (middle - x.mean(axis=0)) / np.ptp(x, axis=0)).round().tolist()


def test_the_command_on_two_ranks_tells_nothing_of_the_patient(tmp_path):
    dicom_series(scan := tmp_path / "scan", BALL, heights=np.arange(24), PixelSpacing=[0.5, 0.5])
    flags = "--volume", "--world", "--level", 120, "--only", 2, "--mesh-size", 0.8
    formats = "--formats", "stl,inp,mesh,regions,npz"
    done = succeeded(
        command("detect", scan, *flags, *formats, "-o", out := tmp_path / "out", ranks=2)
    )
    assert "a spacing of 1×0.5×0.5 mm (DICOM)" in done.stdout + done.stderr
    record = json.loads((out / "scan.json").read_text())
    assert [record[name] for name in ("spacing", "unit", "spacing_source")] == [
        [1, 0.5, 0.5],
        "mm",
        "DICOM",
    ]
    skin = meshio.read(next(out.glob("*.stl")))
    transform = np.array(record["reading"]["transform"])
    assert transform[:, 3].tolist() == [10, 20, 30]
    assert enclosed(skin.points.astype(float), skin.cells[0].data) == ball_in(transform)

    dicom_series(scan, BALL[:3], series=2)
    told = done.stdout + done.stderr + only_error(command("detect", scan, "--volume", "-o", out))
    stored = [file.read_bytes() for file in out.iterdir()]
    stored += [np.asarray(each).tobytes() for each in np.load(next(out.glob("*.npz"))).values()]
    for secret in "Secret", PATIENT["PatientBirthDate"], "1.2.3.4711":
        assert secret not in told
        assert not any(
            secret.encode(code) in each for each in stored for code in ("ascii", "utf-32-le")
        )


def test_world_is_refused_where_nothing_is_stated(tmp_path):
    np.save(path := tmp_path / "a.npy", BALL)
    result = fem_strips.detect_volume(path, level=120)
    assert "a spacing of 1×1×1 (assumed)" in repr(result)
    picture = fem_strips.detect(BALL[9], level=120)
    for mesh in result.to_mesh, result.to_dolfinx, picture.to_mesh:
        with pytest.raises(ValueError, match="world needs a file that states its size"):
            mesh(world=True)
    assert "states its size" in only_error(
        command("detect", path, "--volume", "--world", "-o", tmp_path)
    )


@pytest.mark.parametrize("rows", [(0, -2), (0, 2), (1.2, -1.6)])
def test_a_plane_mesh_lies_on_its_map(tmp_path, rows):
    (b, e), picture = rows, BALL[9]
    matrix = [3, b, 0, 500000, 0, e, 0, 4e6, 0, 0, 0, 0, 0, 0, 0, 1]
    keys = [1, 1, 0, 2, 1025, 0, 1, 2, 3072, 0, 1, 32633]
    tags = [(34264, "d", 16, matrix), (34735, "H", len(keys), keys)]
    tifffile.imwrite(tmp_path / "a.tif", picture, extratags=tags)
    result = fem_strips.detect(tmp_path / "a.tif", level=120)
    data, upright = result.to_mesh(2, world=True), result.to_mesh(2)
    signs = [
        np.sign(np.linalg.det(np.diff(corners_of(x)[..., :2], axis=1))) for x in (data, upright)
    ]
    assert set(signs[0]) == set(signs[1])
    corners = corners_of(data)[data.phase_tags.find(2), :, :2]
    areas = np.abs(np.linalg.det(np.diff(corners, axis=1))) / 2
    assert areas.sum() == pytest.approx(np.pi * RADIUS**2 * 3 * abs(e), rel=0.04)
    centre = 500000 + 3 * 23 + b * 16, 4e6 + e * 16
    assert areas @ corners.mean(axis=1) / areas.sum() == pytest.approx(centre, abs=0.3)


@pytest.mark.parametrize("kind", ["flipped", "transposed", "coarse"])
def test_a_mask_keeps_the_same_part_of_the_world(tmp_path, kind):
    kept = np.indices(BALL.shape)[2] < 20
    mask, to_scan = {
        "flipped": (kept[..., ::-1], [[-1, 0, 0, 39], [0, 1, 0, 0], [0, 0, 1, 0]]),
        "transposed": (kept.T, [[0, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0]]),
        "coarse": (kept[..., :30:2], [[2, 0, 0, 0.5], [0, 1, 0, 0], [0, 0, 1, 0]]),
    }[kind]
    path = nifti(tmp_path / "mask.nii", mask.astype(np.uint8), FLIPPED @ [*to_scan, [0, 0, 0, 1]])
    scan = opened(nifti(tmp_path / "a.nii", BALL, FLIPPED), mask=path)
    np.testing.assert_array_equal(np.isfinite(voxels(scan)), kept)


def test_a_mask_in_nifti_fits_a_scan_in_dicom(tmp_path):
    dicom_series(tmp_path / "scan", BALL)
    kept = np.indices(BALL.shape)[1] < 9
    in_ras = [[-0.25, 0, 0, -10], [0, 0.5, 0, -20 - 35 * 0.5], [0, 0, 1.5, 30]]
    mask = nifti(tmp_path / "mask.nii", kept[:, ::-1].astype(np.uint8), in_ras)
    np.testing.assert_array_equal(np.isfinite(voxels(opened(tmp_path / "scan", mask=mask))), kept)


def phantom():
    """A cylinder of water in air, with four inclusions, and where it was scanned."""
    shape = 20, 64, 64
    radius = np.broadcast_to(distance(shape[1:], (31.5, 31.5)), shape)
    values = np.where(radius < 24, 0, -1000) + np.random.default_rng(0).normal(0, 8, shape)
    for *at, step in (10, 20, 31, 120), (10, 43, 31, -120), (10, 31, 20, 200), (10, 31, 43, 300):
        values += step * (distance(shape, at) < 5)
    return values.round(), radius < 32


@pytest.mark.collective
@pytest.mark.parametrize(("offset", "code"), [(0, -3024), (2000, 0), (1100, 65535)])
def test_padding_that_is_not_declared_is_missing_data(offset, code):
    values, scanned = phantom()
    result = fem_strips.detect_volume(np.where(scanned, values + offset, code))
    np.testing.assert_array_equal(result.regions > 0, scanned)
    assert result.regions.max() == 6 and f"padding of {code}" in repr(result)


def test_a_drawing_has_no_padding():
    values, scanned = phantom()
    result = fem_strips.detect_volume(np.where(scanned, values > -500, -3.0))
    assert result.regions.min() == 1 and result.regions.max() == 6


@pytest.mark.parametrize("ground", [0, -1000])
def test_the_blank_ground_round_a_specimen_is_no_padding(ground):
    specimen = distance((40, 40, 40), (19.5, 19.5, 19.5)) < 20.5
    values = np.where(specimen, np.random.default_rng(0).normal(100, 5, specimen.shape), ground)
    assert "missing" not in fem_strips.detect_volume(values, level=50).reading


def test_the_padding_of_a_cone_beam():
    values, scanned = phantom()
    scanned = scanned & (
        distance(values.shape[1:], (31.5, 31.5)) < 12 * np.arange(20)[:, None, None]
    )
    result = fem_strips.detect_volume(np.where(scanned, values + 2000, 0), level=1500)
    np.testing.assert_array_equal(result.regions > 0, scanned)


def test_a_scan_that_has_grown_is_not_skipped(tmp_path):
    last = dicom_series(tmp_path / "disc/study/a", BALL)[-1]
    last.rename(tmp_path / "late")
    flags = "detect", "disc", "--volume", "--level", 120, "--skip-existing"
    succeeded(command(*flags, cwd=tmp_path))
    assert "disc: skipped" in succeeded(command(*flags, cwd=tmp_path)).stdout
    (tmp_path / "late").rename(last)
    assert "24×36×40" in succeeded(command(*flags, cwd=tmp_path)).stdout

"""The command `detect --volume`."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import tifffile
from dolfinx import io
from fields import measure
from support import agreement, command, only_error, succeeded

import fem_strips
from fem_strips.api.mesh_data import MeshData
from fem_strips.io.read.volumes import volume_source

Z, Y, X = np.indices((20, 30, 32))
BALL = np.uint8(
    60 + 100 * (9.5 - np.sqrt((X - 15.3) ** 2 + (Y - 14.6) ** 2 + (1.5 * Z - 14.2) ** 2)).clip(0, 1)
)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_files_hold_what_python_gives(tmp_path, ranks):
    facts = {"axes": "ZYX", "spacing": 0.75, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", BALL, imagej=True, resolution=(2, 2), metadata=facts)
    flags = [
        "detect",
        "a.tif",
        "absent.npy",
        "--volume",
        "--formats",
        "npz,regions",
        "--skip-existing",
    ]
    run = command(*flags, cwd=tmp_path, ranks=ranks)
    assert "absent.npy" in only_error(run) and "spacing of 0.75×0.5×0.5" in run.stdout

    out = tmp_path / "out"
    result = fem_strips.load(out / "a.result.npz")
    assert agreement(result.plates, fem_strips.detect_volume(tmp_path / "a.tif").plates) >= 0.99
    assert np.array_equal(tifffile.imread(out / "a.edges.tif"), 255 * result.edges)
    assert np.array_equal(tifffile.imread(out / "a.regions.tif"), result.regions)
    assert volume_source(out / "a.edges.tif").spacing == result.spacing == (0.75, 0.5, 0.5)
    assert pyvista.read(out / "a.surfaces.vtp").area == pytest.approx(4 * np.pi * 4.5**2, rel=0.03)
    plates = np.genfromtxt(out / "a.plates.csv", delimiter=",", names=True)
    assert np.array_equal(plates["normal_z"], result.plates["normal"][:, 2])
    assert (out / "a.regions.csv").read_text().startswith("label,volume,area,mean,x,y,z,phase\n")
    assert json.loads((out / "a.json").read_text())["reading"] == {"unit": "um", "phases": 2}
    assert "2 phases recognised" in run.stdout
    assert "a.tif: skipped" in command(*flags, cwd=tmp_path).stdout


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--volume --feature straight", "feature='straight'"),
        ("--volume --formats svg", "format svg"),
        ("--volume --scale 0.5", "--scale"),
        ("--volume --spacing 1 0 1", "three positive"),
        ("--spacing 1 1 1", "--volume"),
        ("--volume --split", "--split is for images"),
        ("--volume --drop-loose w", "one of the axes x, y, z, not 'w'"),
        ("--volume --mesh-size 1=3,2=0", "--mesh-size must be positive"),
        ("--volume --mesh-size 1=3,2", "sizes for phases such as 1=6,2=2"),
    ],
)
def test_what_does_not_apply_is_refused(tmp_path, flags, words):
    np.save(tmp_path / "a.npy", BALL)
    assert words in only_error(command("detect", "a.npy", *flags.split(), cwd=tmp_path))


@pytest.mark.parametrize("ranks", [1, 3])
def test_tetrahedra(tmp_path, ranks):
    solid = np.linalg.norm(np.indices((20, 22, 24)) - 8.0, axis=0) < 5
    solid[16:] = True
    np.save(tmp_path / "a.npy", solid)
    flags = ["detect", "a.npy", "--volume", "--formats", "mesh,stl", "--mesh-size", 2, "--only", 2]
    run = succeeded(command(*flags, cwd=tmp_path, ranks=ranks))
    assert "tetrahedra" in run.stdout and "1 piece hangs loose" in run.stderr
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "out/a.mesh.xdmf", "r") as file:
        domain = file.read_mesh()
        domain.topology.create_connectivity(2, 3)
        tags = [file.read_meshtags(domain, f"{name}_tags") for name in ("cell", "facet")]
        data = MeshData(domain, *tags)
        assert set(file.read_meshtags(domain, "phase_tags").values) == {2}
    assert measure(data, "dx") == pytest.approx(solid.sum(), rel=0.005)
    assert measure(data, "ds", 8) == pytest.approx(22 * 24)
    assert pyvista.read(tmp_path / "out/a.stl").volume == pytest.approx(solid.sum(), rel=0.005)
    assert "1 skipped" in succeeded(command(*flags, "--skip-existing", cwd=tmp_path)).stdout
    run = succeeded(command(*flags, "--drop-loose", "--max-size", 8, cwd=tmp_path, ranks=ranks))
    assert "without 1 loose" in run.stdout and "loose" not in run.stderr
    for wrong, words in (
        (("--only", 5), "the phases are 1, 2"),
        (("--mesh-size", 1e-3), "of memory"),
    ):
        assert words in only_error(command(*flags, *wrong, cwd=tmp_path, ranks=ranks))

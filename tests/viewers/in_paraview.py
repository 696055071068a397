"""Every file that we write for ParaView, opened by ParaView. It needs pvpython.

./run test tests/viewers/in_paraview.py
"""

import json
import os
import shutil
import subprocess
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from fields import field
from instruments import BALL, nifti
from support import command, square, succeeded

import fem_strips

MIRRORED = np.array([[-0.5, 0, 0, 40], [0, 0.5, 0, -7], [0, 0, 1, 100]])
TIMES = [0, 0.25, 0.5]


def seen(path):
    pvpython = shutil.which("pvpython")
    assert pvpython, "pvpython is not on the PATH; on Debian: apt install python3-paraview"
    # Debian's build takes the first python3 on the PATH for its own.
    env = os.environ | {"PATH": os.pathsep.join([str(Path(pvpython).parent), os.defpath])}
    reader = ["Xdmf3ReaderT"] * (path.suffix == ".xdmf")
    words = [pvpython, Path(__file__).with_name("describe.py"), path.resolve(), *reader]
    done = succeeded(subprocess.run(words, capture_output=True, text=True, env=env, timeout=120))
    assert "ERR|" not in done.stderr, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def only_step(path):
    (step,) = seen(path)["steps"]
    return step


def test_the_files_of_an_image(tmp_path):
    np.save(tmp_path / "a.npy", square())
    formats = "--formats", "xdmf,vtk,mesh,vtu"
    succeeded(command("detect", "a.npy", *formats, "-o", ".", cwd=tmp_path, ranks=2))
    fields, lines = only_step(tmp_path / "a.xdmf"), only_step(tmp_path / "a.vtp")
    assert fields["f"] == fields["u"] == [40, 200] and fields["v"] == pytest.approx([0.01, 1])
    assert fields["cell_tags"] == [0, 1] and fields["bounds"] == [0, 49, 0, 39, 0, 0]
    assert lines["is_segment"] == [0, 1] and lines["strength"] == [1, 1]
    assert lines["bounds"] == pytest.approx([11.5, 34.5, 9.5, 29.5, 0, 0], abs=0.3)
    for name in "a.mesh.xdmf", "a.vtu":
        step = only_step(tmp_path / name)
        assert (step["cell_tags"][1], step["phase_tags"][1], step["facet_tags"][1]) == (2, 2, 6)


def test_the_files_of_a_scan_in_the_world(tmp_path):
    path = nifti(tmp_path / "a.nii", BALL, MIRRORED)
    flags = "--volume", "--level", 120, "--world", "--formats", "mesh,vtu,stl"
    succeeded(command("detect", path, *flags, "-o", tmp_path, ranks=2))
    result = fem_strips.detect_volume(path)
    for name in "b.vti", "b.xdmf":
        result.write(tmp_path / name, world=True)
    surfaces = only_step(tmp_path / "a.surfaces.vtp")
    assert surfaces["bounds"] == pytest.approx([25, 32, -2.5, 4.5, 102, 116], abs=0.2)
    assert {"regions", "surface"} <= surfaces.keys()
    box = pytest.approx([20.25, 40.25, -7.25, 10.75, 99.5, 123.5])
    assert only_step(tmp_path / "a.stl")["bounds"] == box
    for name in "a.mesh.xdmf", "a.vtu", "b.xdmf":
        step = only_step(tmp_path / name)
        assert (step["bounds"], step["cell_tags"][1], step["facet_tags"][1]) == (box, 2, 8)
    voxels = only_step(tmp_path / "b.vti")
    assert (voxels["f"], voxels["regions"]) == ([40, 200], [1, 2]) and "u" in voxels
    assert voxels["bounds"] == pytest.approx([20.5, 40, -7, 10.5, 100, 123])


@pytest.mark.parametrize("cells", [(40, 40), (20, 8, 8)])
def test_a_field_and_its_series(tmp_path, cells):
    create = mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube
    domain, places = create(MPI.COMM_WORLD, *cells), []
    for t in TIMES:
        f = field(domain, lambda x, t=t: t + np.tanh((x[0] - 0.26 - t) / 0.03))
        found = fem_strips.detect_function(f)
        x = (np.vstack(found.polylines) if len(cells) == 2 else found.surfaces.points)[:, 0]
        places.append([x.min(), x.max()])
        for name in "run.xdmf", "run.pvd":
            found.write(tmp_path / name, t=t)
    fields, fronts = seen(tmp_path / "run.xdmf"), seen(tmp_path / "run.pvd")
    assert fields["times"] == fronts["times"] == TIMES
    for t, step, front, x in zip(TIMES, fields["steps"], fronts["steps"], places, strict=True):
        assert step["f"] == pytest.approx([t - 1, t + 1], abs=1e-3) and {"u", "v"} <= step.keys()
        assert step["region_tags"] == [1, 2]
        assert front["bounds"][:2] == pytest.approx(x, abs=1e-3)
    found.write(tmp_path / "last.xdmf")
    assert only_step(tmp_path / "last.xdmf").keys() >= {"f", "u", "v", "cell_tags", "region_tags"}

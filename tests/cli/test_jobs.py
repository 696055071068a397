"""Images, volumes and fields are all jobs, and the command treats them alike."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io, mesh
from fields import circle, field, unit_square
from PIL import Image
from support import command, only_error, python, square, succeeded

import fem_strips

SERIAL = MPI.COMM_SELF
# The ending of an input, its flags, the stem of its files, its table, and where it is killed.
KINDS = {
    "image": (".npy", [], "a", ".strips.csv", "solve 2"),
    "volume": (".npy", ["--volume"], "a", ".plates.csv", "solve 2"),
    "field": (".xdmf", ["--field", "f"], "a.f", ".fronts.csv", "step 1"),
}
KILLED = """
import signal, sys
from fem_strips.cli import main, progress

def tell(self, kind, text):
    if {words!r} in text:
        signal.raise_signal(signal.SIGKILL)
progress.Progress.tell = tell
main.main(sys.argv[1:])
"""


def write(path, kind, size=10):
    if kind != "field":
        shape = (30, 30, 30) if kind == "volume" else (30, 30)
        distance = np.linalg.norm(np.indices(shape).T - 14.3, axis=-1)
        np.save(path, 60 + 100 * (size - distance).clip(0, 1))
        return
    domain = unit_square(30, comm=SERIAL)
    with io.XDMFFile(SERIAL, path, "w") as file:
        file.write_mesh(domain)
        for t in range(3):
            file.write_function(field(domain, circle((size - t) / 30, 0.04)), t)


@pytest.mark.parametrize("kind", KINDS)
def test_a_bad_input_stops_nothing_and_what_is_done_is_skipped(tmp_path, kind):
    ending, flags, stem, *_ = KINDS[kind]
    write(tmp_path / f"a{ending}", kind)
    (tmp_path / f"bad{ending}").write_text("words")
    arguments = ["detect", f"bad{ending}", f"a{ending}", *flags, "--skip-existing"]
    run = command(*arguments, cwd=tmp_path, ranks=2)
    assert f"bad{ending}" in only_error(run) and "1 done, 0 skipped, 1 failed" in run.stdout
    assert f"s on 2 ranks → out/{stem}.*" in run.stdout
    assert json.loads((tmp_path / f"out/{stem}.json").read_text())["ranks"] == 2
    run = command(*arguments, cwd=tmp_path)
    assert f"a{ending}: skipped" in run.stdout and "0 done, 1 skipped, 1 failed" in run.stdout
    run = command(*arguments, "--petsc-options", "ksp_max_it=0", "--kappa", 0.1, "-q", cwd=tmp_path)
    assert run.stdout == "" and f"a{ending}: the solver did not converge" in run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_killed_job_resumes_on_other_ranks_unless_its_data_have_changed(tmp_path, kind):
    ending, flags, stem, table, words = KINDS[kind]
    arguments = ["detect", f"a{ending}", *flags, "--method", "algorithm2", "--checkpoint", "-o"]
    checkpoint = tmp_path / f"out/{stem}.checkpoint.npz"
    write(tmp_path / f"a{ending}", kind)
    python("-c", KILLED.format(words=words), *arguments, "out", cwd=tmp_path)
    saved = checkpoint.read_bytes()
    assert not (tmp_path / f"out/{stem}.json").exists()
    run = succeeded(command(*arguments, "out", cwd=tmp_path, ranks=2))
    assert f"resuming after {words}" in run.stdout and not checkpoint.exists()
    assert "step 0" not in run.stdout

    succeeded(command(*arguments, "whole", cwd=tmp_path))
    for name in [table, ".regions.csv"] if kind == "field" else [table]:
        resumed, whole = (
            np.loadtxt(tmp_path / folder / (stem + name), delimiter=",", skiprows=1)
            for folder in ("out", "whole")
        )
        assert len(whole) > 2 and np.allclose(resumed[:, :3], whole[:, :3], atol=1e-3)
    if kind == "field":
        assert len(fem_strips.read_field(tmp_path / "out/a.f.xdmf", "u", 2, comm=SERIAL).x.array)
        checkpoint.write_bytes(saved)
        (tmp_path / "out/a.f.steps/000000.xdmf").unlink()
        assert "lack steps" in succeeded(command(*arguments, "out", cwd=tmp_path)).stderr

    checkpoint.write_bytes(saved)
    write(tmp_path / f"a{ending}", kind, size=9)
    assert "starting afresh" in succeeded(command(*arguments, "out", cwd=tmp_path)).stderr


def test_small_volumes_are_shared_out_as_images_are(tmp_path):
    for name in "ab":
        write(tmp_path / f"{name}.npy", "volume")
    run = succeeded(command("detect", "a.npy", "b.npy", "--volume", cwd=tmp_path, ranks=2))
    assert run.stdout.count("on 1 rank") == 2


@pytest.mark.parametrize("ranks", [1, 2])
def test_dolfinx_opens_the_mesh_of_an_image_of_any_name(tmp_path, ranks):
    names = "Ti 6% Al", "at 12:30"
    for name in names:
        Image.fromarray(square()).save(tmp_path / f"{name}.png")
        succeeded(command("detect", f"{name}.png", "--formats", "mesh", cwd=tmp_path, ranks=ranks))
        with io.XDMFFile(SERIAL, tmp_path / f"out/{name}.mesh.xdmf", "r") as file:
            domain = file.read_mesh()
            inside = file.read_meshtags(domain, "cell_tags").find(2)
        assert np.abs(mesh.compute_midpoints(domain, 2, inside)[:, 0] - 23).max() < 11.5

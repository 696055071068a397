"""After a rerun into the same folder, all of an input's files there are of the same findings."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from support import command, only_error, square, succeeded

ALWAYS = {"a.edges.png", "a.overlay.png", "a.smooth.png", "a.strips.csv", "a.json"}
MESHES = {"a.mesh.xdmf", "a.mesh.h5", "a.msh"}


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    np.save(folder / "a.npy", square())
    succeeded(command("detect", "a.npy", "--formats", "mesh,msh", cwd=folder))
    (folder / "out/a.svg").write_text("the user's own")
    return folder


@pytest.fixture
def folder(first_run, tmp_path):
    return Path(shutil.copytree(first_run, tmp_path / "copy"))


def names_in(folder):
    return {path.name for path in (folder / "out").iterdir()}


def test_other_options_delete_the_older_mesh(folder):
    run = succeeded(command("detect", "a.npy", "--phases", 2, cwd=folder))
    assert names_in(folder) == ALWAYS | {"a.svg"}
    assert "deleted a.mesh.xdmf, a.msh" in run.stdout


def test_other_pixels_in_a_file_of_the_same_size_delete_it_too(folder):
    np.save(folder / "a.npy", np.roll(square(), 3, axis=1))
    succeeded(command("detect", "a.npy", cwd=folder))
    assert names_in(folder) == ALWAYS | {"a.svg"}


def test_the_same_findings_in_another_format_keep_it(folder):
    succeeded(command("detect", "a.npy", "--formats", "geojson", cwd=folder, ranks=2))
    assert names_in(folder) == ALWAYS | MESHES | {"a.svg", "a.geojson"}
    record = json.loads((folder / "out/a.json").read_text())
    assert {".geojson", ".mesh.xdmf", ".msh"} < set(record["files"])


def test_a_mesh_that_fails_leaves_the_earlier_run_or_else_the_other_files(folder):
    earlier = {name: (folder / "out" / name).read_bytes() for name in names_in(folder)}
    flags = ["detect", "a.npy", "--formats", "regions,mesh", "--only", 7]
    only_error(command(*flags, cwd=folder))
    assert {name: (folder / "out" / name).read_bytes() for name in names_in(folder)} == earlier

    shutil.rmtree(folder / "out")
    only_error(command(*flags, cwd=folder))
    assert "a.regions.tif" in names_in(folder) and "a.json" not in names_in(folder)


def test_an_earlier_file_that_is_now_an_input_stays(folder):
    succeeded(command("detect", "a.npy", "--formats", "regions", cwd=folder))
    succeeded(command("detect", "a.npy", "--mask", "out/a.regions.tif", cwd=folder))
    assert {"a.regions.tif", "a.npy.json"} < names_in(folder)


def test_swapped_labels_delete_the_older_mesh_though_the_strips_are_the_same(tmp_path):
    labels = np.pad(np.ones((16, 20), np.uint8), 12)
    np.save(tmp_path / "a.npy", labels)
    succeeded(command("detect", "a.npy", "--formats", "msh", cwd=tmp_path))
    np.save(tmp_path / "a.npy", 1 - labels)
    succeeded(command("detect", "a.npy", cwd=tmp_path))
    assert names_in(tmp_path) == ALWAYS


def test_the_files_of_an_unfinished_run_are_deleted_too(tmp_path):
    np.save(tmp_path / "a.npy", square())
    only_error(command("detect", "a.npy", "--formats", "regions,mesh", "--only", 7, cwd=tmp_path))
    (tmp_path / "out/a.svg").write_text("the user's own")
    succeeded(command("detect", "a.npy", "--phases", 2, cwd=tmp_path))
    assert names_in(tmp_path) == ALWAYS | {"a.svg"}


def test_a_users_folder_in_the_way_leaves_the_earlier_run(folder):
    earlier = {name: (folder / "out" / name).read_bytes() for name in names_in(folder)}
    (folder / "out/a.geojson").mkdir()
    (folder / "out/a.geojson/notes.txt").touch()
    run = command("detect", "a.npy", "--alpha", 30, "--formats", "geojson", cwd=folder)
    assert "a.geojson" in only_error(run)
    assert {name: (folder / "out" / name).read_bytes() for name in earlier} == earlier


def test_a_first_run_keeps_the_arrays_of_the_files_that_came_before_its_mesh(tmp_path):
    np.save(tmp_path / "a.npy", square())
    succeeded(command("detect", "a.npy", "--formats", "xdmf,msh", cwd=tmp_path))
    assert names_in(tmp_path) == ALWAYS | {"a.xdmf", "a.h5", "a.msh"}


def test_a_checkpoint_does_not_change_the_digest(tmp_path):
    np.save(tmp_path / "a.npy", square())
    digests = set()
    for flags in [], ["--checkpoint"]:
        succeeded(command("detect", "a.npy", "--alpha", 30, *flags, cwd=tmp_path))
        digests.add(json.loads((tmp_path / "out/a.json").read_text())["digest"])
    assert len(digests) == 1


def test_results_inside_the_input_do_not_count_towards_its_size(tmp_path):
    scan = tmp_path / "a.zarr"
    zarr.create_array(scan, data=np.pad(np.ones((4, 4, 4), np.uint8), 3))
    size = sum(file.stat().st_size for file in scan.rglob("*") if file.is_file())
    for _ in range(2):
        succeeded(command("detect", scan, "--volume", "-o", scan / "out", cwd=tmp_path))
        assert json.loads((scan / "out/a.json").read_text())["input"]["bytes"] == size

"""Many inputs in one run: their stems, their ranks, and what is skipped or resumed."""

import json
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image
from support import agreement, command, square, started, succeeded

import fem_strips
from fem_strips.cli.inputs import Input
from fem_strips.cli.naming import choose_stems
from fem_strips.cli.plan import Job, distribute_jobs
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.scaling import Scaling


def records(folder):
    return {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}


def test_a_folder_is_shared_out_and_a_bad_file_stops_nothing(tmp_path):
    for name in "a.png", "a.bmp", "no suffix":
        Image.fromarray(square()).save(tmp_path / name, "BMP" if "bmp" in name else "PNG")
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([square()] * 2), photometric="minisblack")
    (tmp_path / "cut\x1b[31m.png").write_bytes((tmp_path / "a.png").read_bytes()[:70])
    (tmp_path / "notes.txt").write_text("not an image")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    run = command("detect", ".", "-o", ".", ranks=2, cwd=tmp_path)
    assert run.returncode == 1 and "5 done, 0 skipped, 1 failed" in run.stdout
    assert r"cut\x1b[31m.png" in run.stderr and "\x1b" not in run.stdout + run.stderr
    done = records(tmp_path)
    assert set(done) == {"a.png", "a.bmp", "no suffix", "stack.page0000", "stack.page0001"}
    assert {record["ranks"] for record in done.values()} == {1}
    assert all(path.read_bytes() == content for path, content in before.items())

    (tmp_path / "cut\x1b[31m.png").unlink()
    (tmp_path / "a.bmp.smooth.png").unlink()
    run = succeeded(command("detect", ".", "-o", ".", "--skip-existing", cwd=tmp_path))
    assert "1 done, 4 skipped, 0 failed" in run.stdout
    run = succeeded(
        command("detect", "a.png", "-o", ".", "--skip-existing", "--alpha", 3, cwd=tmp_path)
    )
    assert records(tmp_path)["a.png"]["parameters"]["alpha"] == 3

    (tmp_path / "a.png.svg").write_text("of an earlier run")
    flags = ["--skip-existing", "--alpha", 3, "--formats", "svg"]
    succeeded(command("detect", "a.png", "-o", ".", *flags, cwd=tmp_path))
    assert "<svg" in (tmp_path / "a.png.svg").read_text()


def test_another_mask_of_the_same_name_is_another_job(tmp_path):
    np.save(tmp_path / "a.npy", square())
    for folder in "xy":
        (tmp_path / folder).mkdir()
        np.save(tmp_path / folder / "keep.npy", np.ones_like(square()))
    runs = [
        command("detect", "a.npy", "--skip-existing", "--mask", f"{folder}/keep.npy", cwd=tmp_path)
        for folder in "xxy"
    ]
    assert ["1 skipped" in succeeded(run).stdout for run in runs] == [False, True, False]


def test_stems_protect_inputs_and_other_results(tmp_path):
    paths = [
        tmp_path / n
        for n in ("x/a.png", "y/A.png", "b.png", "b.edges.png", "c.png", "d.png", "e.npy")
    ]
    for path in paths:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    (tmp_path / "c.json").write_text('\ufeff{"labels": []}')
    (tmp_path / "e.h5").touch()
    of_another = {"format_version": 1, "input": {"path": "x/a.png", "page": None}}
    (tmp_path / "d.json").write_text(json.dumps(of_another))
    inputs = [Input(path) for path in paths]
    chosen = list(choose_stems(inputs, paths, tmp_path, [".edges.png", ".xdmf"]).values())
    assert chosen[0].startswith("a.") and chosen[0].lower() != chosen[1].lower()
    assert chosen[2:] == ["b.png", "b.edges", "c.png", "d.png", "e.npy"]


@pytest.mark.parametrize(
    ("sides", "memory", "shared_count"),
    [([50], 10**9, 1), ([50] * 4, 10**9, 0), ([500, 50, 50], 10**9, 1), ([50] * 4, 10, 4)],
)
def test_ranks_share_an_image_only_if_there_are_few_or_it_is_large(sides, memory, shared_count):
    jobs = [Job(Input(Path("a")), "a", Scaling.of((n, n), 1), n * n) for n in sides]
    shared, own = distribute_jobs(jobs, MemoryBudget(memory, 2))
    assert len(shared) == shared_count
    assert len(own[0]) == len(own[1]) == (len(sides) - shared_count) // 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "before", "after", "method"),
    [(signal.SIGKILL, 1, 2, "algorithm2"), (signal.SIGTERM, 2, 1, "refined")],
)
def test_a_killed_run_resumes_on_another_number_of_ranks(tmp_path, number, before, after, method):
    image = skimage.data.camera()[:300, :400]
    np.save(tmp_path / "a.npy", image)
    arguments = ["detect", "a.npy", "--checkpoint", "--n-max", 40, "--method", method]
    checkpoint = tmp_path / "out/a.checkpoint.npz"
    with started("-m", "fem_strips", *arguments, ranks=before, cwd=tmp_path) as process:
        while not (checkpoint.exists() and len(np.load(checkpoint)["history"]) > 2):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        process.send_signal(number)
        assert "PETSC ERROR" not in process.communicate(timeout=20)[1]
    assert not (tmp_path / "out/a.json").exists()
    saved = np.load(checkpoint)["history"]

    run = succeeded(command(*arguments, ranks=after, cwd=tmp_path))
    assert f"resuming after solve {len(saved)}" in run.stdout and not checkpoint.exists()
    history = records(tmp_path / "out")["a"]["history"]
    assert [row["seconds"] for row in history[: len(saved)]] == saved["seconds"].tolist()
    strips = np.genfromtxt(tmp_path / "out/a.strips.csv", delimiter=",", names=True)
    assert agreement(strips, fem_strips.detect(image, n_max=40, method=method).strips) >= 0.99

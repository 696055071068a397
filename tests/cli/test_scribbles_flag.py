"""The flag `--scribbles`."""

import numpy as np
import tifffile
from drawn import blobs
from PIL import Image
from support import command, only_error, succeeded


def test_a_batch_learns_from_its_first_input_and_again_after_a_correction(tmp_path):
    truths = {name: 1 + blobs((70, 80), 8, 0.5, seed) for seed, name in enumerate("ab")}
    (tmp_path / "in").mkdir()
    for name, truth in truths.items():
        image = np.random.default_rng(0).normal(60 * truth, 10).clip(0, 255)
        Image.fromarray(np.uint8(image)).save(tmp_path / f"in/{name}.png")
    strokes = np.zeros((70, 80), np.uint8)
    strokes[10::20] = truths["a"][10::20]
    tifffile.imwrite(tmp_path / "in/0_strokes.tif", strokes)
    flags = ["detect", "in", "--scribbles", "in/0_strokes.tif"]
    flags += ["--formats", "regions", "--skip-existing"]

    succeeded(command(*flags, cwd=tmp_path, ranks=2))
    for name, truth in truths.items():
        assert np.mean(tifffile.imread(tmp_path / f"out/{name}.phases.tif") == truth) > 0.97
    assert "2 skipped" in succeeded(command(*flags, cwd=tmp_path)).stdout

    tifffile.imwrite(tmp_path / "in/0_strokes.tif", 2 * strokes)  # The file keeps its size.
    succeeded(command(*flags, cwd=tmp_path))
    assert np.mean(tifffile.imread(tmp_path / "out/b.phases.tif") == 2 * truths["b"]) > 0.97


def test_the_strokes_do_not_pass_to_the_second_input(tmp_path):
    Image.fromarray(np.uint8(200 * blobs((30, 30), 4, 0.5))).save(tmp_path / "b.png")
    run = command("detect", "a.png", "b.png", "--scribbles", "s.png", cwd=tmp_path)
    assert run.returncode == 1
    assert "the scribbles belong to it" in run.stderr
    assert not (tmp_path / "out").exists()


def test_scribbles_exclude_phases(tmp_path):
    run = command("detect", "a.png", "--scribbles", "s.png", "--phases", "2", cwd=tmp_path)
    assert "scribbles and phases exclude each other" in only_error(run)

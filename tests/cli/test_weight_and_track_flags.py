"""The flags `--weight` and `--track`."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io
from fields import circle, field, unit_square
from PIL import Image
from support import command, only_error, succeeded


def test_a_weight_fills_a_gap_and_a_changed_one_is_not_skipped(tmp_path):
    image = np.tile(np.repeat(np.uint8([50, 200]), 20), (40, 1))
    weight = np.full_like(image, 255)
    image[17:23] = weight[17:23] = 0
    Image.fromarray(image).save(tmp_path / "step.png")
    Image.fromarray(weight).save(tmp_path / "weight.png")
    flags = ["detect", "step.png", "--formats", "u", "--skip-existing", "--weight", "weight.png"]

    run = succeeded(command(*flags, "--checkpoint", cwd=tmp_path, ranks=2))
    assert "240 pixels of weight 0 filled in" in run.stdout
    u = np.load(tmp_path / "out/step.u.npy")
    assert u[20, [10, 30]] == pytest.approx([50, 200], abs=5)
    assert "skipped" in succeeded(command(*flags, cwd=tmp_path)).stdout
    Image.fromarray(np.full_like(image, 255)).save(tmp_path / "weight.png")
    assert "skipped" not in succeeded(command(*flags, cwd=tmp_path)).stdout


def test_weighted_data_have_one_digest_on_any_number_of_ranks(tmp_path):
    image = np.random.default_rng(0).integers(0, 256, (40, 40), np.uint8)
    weight = np.full_like(image, 255)
    weight[10:30, 10:30] = 0
    Image.fromarray(image).save(tmp_path / "noise.png")
    Image.fromarray(weight).save(tmp_path / "weight.png")

    def digest(ranks):
        flags = "detect", "noise.png", "--weight", "weight.png"
        succeeded(command(*flags, cwd=tmp_path, ranks=ranks))
        return json.loads((tmp_path / "out/noise.json").read_text())["digest"]

    assert digest(ranks=1) == digest(ranks=2)


def test_track_writes_the_tracks_and_the_events(tmp_path):
    square = unit_square(40, comm=MPI.COMM_SELF)
    resting = circle(0.16, 0.03, (0.25, 0.5))
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "run.xdmf", "w") as file:
        file.write_mesh(square)
        for t, x in (0, 0.8), (0.5, 0.7), (1.5, 0.45):
            moving = circle(0.1, 0.03, (x, 0.5))
            c = field(square, lambda p, moving=moving: np.maximum(resting(p), moving(p)))
            c.name = "c"
            file.write_function(c, t)
    succeeded(command("detect", "run.xdmf", "--field", "c", "--track", cwd=tmp_path, ranks=2))

    tracks = np.genfromtxt(tmp_path / "out/run.c.tracks.csv", delimiter=",", names=True)
    assert tracks["track"].tolist() == [1, 2, 3, 1, 2, 3, 1, 2]
    assert tracks["velocity_0"][5] == pytest.approx(-0.2, rel=0.05)
    events = (tmp_path / "out/run.c.events.csv").read_text()
    assert events == "time,kind,before,after\n1.5,merge,2 3,2\n"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--track", "--track is for the steps of a --field"),
        ("--field c --track --checkpoint", "no --checkpoint"),
        ("--field c --weight w.png", "--weight is for images"),
        ("--level 1 --weight w.png", "level and weight exclude each other"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(tmp_path, flags, cause):
    assert cause in only_error(command("detect", "data", *flags.split(), cwd=tmp_path))

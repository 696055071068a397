"""Strokes as programs save them."""

from mpi4py import MPI

import numpy as np
import pytest
from instruments import nifti
from PIL import Image, ImageDraw
from scipy import ndimage

import fem_strips
from fem_strips.grid.source import Source
from fem_strips.io.read.scribbles import read_strokes
from fem_strips.runtime.mpi.partition import GridPartition

SHAPE = 60, 80
PATHS = [(5, 8, 40, 8, 70, 20), (10, 50, 45, 15, 60, 5), (20, 55, 75, 40)]  # The first two cross.
RED_GREEN_BLUE = (230, 30, 30), (20, 200, 60), (0, 0, 255)
PHOTOGRAPH = np.random.default_rng(0).integers(40, 220, SHAPE, np.uint8)


def coverage(path, width):
    """The fraction of each pixel that an antialiased stroke covers."""
    fine = Image.new("L", (8 * SHAPE[1], 8 * SHAPE[0]))
    ImageDraw.Draw(fine).line([8 * each + 3 for each in path], 255, 8 * width, "curve")
    return fine.reduce(8)


def painted(colours, background, width):
    picture = background.convert("RGBA")
    for path, colour in zip(PATHS, colours, strict=True):
        stroke = Image.new("RGBA", picture.size, colour)
        stroke.putalpha(coverage(path, width))
        picture.alpha_composite(stroke)
    return picture


def blank(colour):
    return Image.new("RGBA", SHAPE[::-1], colour)


def numbered(numbers, width=3):
    labels = np.zeros(SHAPE, np.uint8)
    for path, number in zip(PATHS, numbers, strict=True):
        labels[np.asarray(coverage(path, width)) > 127] = number
    return labels


def read(picture, folder, name="strokes.png"):
    """The strokes of a picture that each rank has saved for itself, and this rank's block."""
    picture.save(folder / name)
    comm = MPI.COMM_WORLD
    held = GridPartition.of(SHAPE, comm.size).held(comm.rank)
    return read_strokes(comm, folder / name, Source.of(PHOTOGRAPH)), held


def assert_on_strokes(strokes, held, numbers, width):
    comm = MPI.COMM_WORLD
    truth = numbered(numbers, width)
    for path, number in zip(PATHS, numbers, strict=True):
        is_found = strokes.phases == number
        is_near = ndimage.binary_dilation(np.asarray(coverage(path, width)) > 0)
        assert is_near[held][is_found].all()
        assert comm.allreduce(is_found.sum()) > 0.2 * (truth == number).sum()
    assert set(strokes.phases.flat) <= {0, *numbers}


@pytest.mark.collective
@pytest.mark.parametrize("width", [1, 2, 6])
@pytest.mark.parametrize("background", ["transparent", "white", "black", "photograph"])
def test_antialiased_colours_make_no_further_phases(tmp_path, background, width):
    if background == "transparent":
        picture = painted(RED_GREEN_BLUE, blank(0), width)
    else:
        below = Image.fromarray(PHOTOGRAPH) if background == "photograph" else blank(background)
        picture = painted(RED_GREEN_BLUE, below, width).convert("RGB")
    strokes, held = read(picture, tmp_path)
    assert len(strokes.colours) == 3
    assert_on_strokes(strokes, held, [1, 2, 3], width)


@pytest.mark.collective
def test_grey_is_a_phase_beside_black_on_white(tmp_path):
    greys = (170,) * 3, (90,) * 3, (0,) * 3
    strokes, held = read(painted(greys, blank("white"), 6).convert("L"), tmp_path)
    assert strokes.colours == [[170], [90], [0]]
    assert_on_strokes(strokes, held, [1, 2, 3], 6)


@pytest.mark.collective
def test_antialiased_greys_on_black_keep_their_numbers(tmp_path):
    greys = (80,) * 3, (255,) * 3, (160,) * 3
    strokes, held = read(painted(greys, blank("black"), 6).convert("RGB"), tmp_path)
    assert_on_strokes(strokes, held, [80, 255, 160], 6)


@pytest.mark.collective
@pytest.mark.parametrize("mode", ["L", "I;16", "LA", "RGB", "P"])
def test_a_label_image_is_read_as_it_is(tmp_path, mode):
    labels = numbered([2, 1, 5], width=1)
    labels[56:58, 5:70] = [[40], [41]]  # Neither of these has a pixel that is clear of the other.
    picture = Image.fromarray(labels)
    if mode == "P":
        picture.putpalette([0, 0, 0, *np.random.default_rng(0).integers(0, 255, 123).tolist()])
    strokes, held = read(picture.convert(mode), tmp_path)
    assert np.array_equal(strokes.phases, labels[held])
    assert strokes.colours is None


def in_colours(numbers, below):
    colours = np.uint8([(0, 0, 0), *RED_GREEN_BLUE])[numbers]
    return np.where(numbers[..., None] > 0, colours, np.uint8(below)[..., None])


@pytest.mark.collective
@pytest.mark.parametrize("case", ["gif", "erased", "dark picture", "heavy", "all over"])
def test_the_background_is_told_from_the_colours(tmp_path, case):
    numbers = numbered([1, 2, 3], width=5)
    below = np.full(SHAPE, 255)
    if case == "dark picture":
        below = PHOTOGRAPH * (np.arange(SHAPE[1]) > 50)
    elif case in ("heavy", "all over"):
        numbers[numbers == 0] = 1
        numbers[:, :20] = 0 if case == "heavy" else 2
    picture = Image.fromarray(in_colours(numbers, below))
    if case == "erased":
        picture.putalpha(255)
        picture.putpixel((0, 0), (255, 255, 255, 0))
    strokes, held = read(picture, tmp_path, "strokes.gif" if case == "gif" else "strokes.png")
    assert np.array_equal(strokes.phases, numbers[held])


@pytest.mark.collective
def test_a_jpeg_is_refused_with_the_cause_even_if_it_was_saved_again(tmp_path):
    picture = painted(RED_GREEN_BLUE, blank("white"), 4).convert("RGB")
    with pytest.raises(ValueError, match="a JPEG does not keep the values"):
        read(picture, tmp_path, "strokes.jpg")
    with pytest.raises(ValueError, match="save the strokes alone, as a PNG"):
        read(Image.open(tmp_path / "strokes.jpg"), tmp_path)


def test_strokes_that_state_another_place_than_their_scan_get_a_warning(tmp_path):
    scan = np.random.default_rng(0).normal(size=(8, 12, 12)) + 9 * (np.arange(12) > 5)
    strokes = np.zeros(scan.shape, np.uint8)
    strokes[4, :, 2] = 1
    strokes[4, :, 9] = 2
    nifti(tmp_path / "scan.nii", scan, np.eye(4)[:3])
    nifti(tmp_path / "strokes.nii", strokes, 2 * np.eye(4)[:3])
    with pytest.warns(UserWarning, match="scribbles states another place than the scan"):
        fem_strips.detect_volume(
            tmp_path / "scan.nii", scribbles=tmp_path / "strokes.nii", comm=MPI.COMM_SELF
        )

"""`drop_loose` with an axis, which keeps the pieces that span a mesh in the plane."""

import meshio
import numpy as np
import pytest
from drawn import detect
from fields import areas, measure
from PIL import Image
from support import command, only_error, succeeded

from fem_strips.geometry.edge_lists import triangle_areas

# Nine channels along y, each of 120 pixels, and a closed cave of 600.
CHANNELS = np.zeros((40, 90), np.uint8)
CHANNELS[:, :54] = np.arange(54) % 6 >= 3
CHANNELS[10:30, 57:87] = 1


def area(data):
    return areas(data).sum()


@pytest.mark.collective
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("where", [{}, {"y_up": True, "origin": (-7, 3)}], ids=str)
@pytest.mark.parametrize("axis", ["x", "y"])
def test_all_channels_are_kept_and_a_larger_cave_is_not(axis, where):
    result = detect(CHANNELS if axis == "y" else CHANNELS.T, feature="labels")
    data = result.to_mesh(only=2, drop_loose=axis, **where)
    assert np.count_nonzero(areas(data)) == 9
    assert area(data) == pytest.approx(9 * 120, rel=0.01)
    assert measure(data, "ds", 3 if axis == "x" else 5) == pytest.approx(9 * 3, rel=0.01)
    assert data.loose_pieces == 1
    assert area(result.to_mesh(only=2, drop_loose=True, **where)) == pytest.approx(600, rel=0.01)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("axis", "words"),
    [("x", "no piece joins the two sides across x"), ("z", "one of the axes x, y, not 'z'")],
)
def test_an_axis_that_nothing_spans_is_refused(axis, words):
    with pytest.raises(ValueError, match=words):
        detect(CHANNELS, feature="labels").to_mesh(only=2, drop_loose=axis)


@pytest.mark.collective
def test_a_path_may_pass_through_the_other_sides_of_a_periodic_cell():
    pores = np.zeros((40, 40), np.uint8)
    pores[:25, 30:35] = pores[20:25, 30:] = 1  # From the top, out through the right side,
    pores[20:25, :10] = pores[20:, 5:10] = 1  # and in through the left one, to the bottom.
    pores[5:10, 15:20] = 1
    result = detect(pores, feature="labels")
    with pytest.warns(UserWarning, match="not periodic"):
        data = result.to_mesh(2, only=2, drop_loose="y", periodic=True)
    assert area(data) == pytest.approx(pores.sum() - 25, rel=0.02)
    with pytest.raises(ValueError, match="no piece joins"):
        result.to_mesh(2, only=2, drop_loose="y")


@pytest.mark.collective
def test_a_pore_that_the_sides_of_a_periodic_cell_cut_in_two_does_not_span_it():
    pores = np.zeros((40, 40), np.uint8)
    pores[:8, 10:20] = pores[-8:, 10:20] = 1
    with pytest.raises(ValueError, match="no piece joins"):
        detect(pores, feature="labels").to_mesh(only=2, drop_loose="y", periodic=True)


def meshed_by_command(folder, *words, ranks=1):
    Image.fromarray(CHANNELS).save(folder / "picture.png")
    flags = ["--formats", "inp", "--feature", "labels"]
    return command("detect", *flags, *words, cwd=folder, ranks=ranks)


def written_areas(folder):
    (path,) = (folder / "out").glob("*.inp")
    written = meshio.read(path)
    corners = written.points[written.get_cells_type("triangle"), :2]
    return corners.mean(axis=1), triangle_areas(corners)


@pytest.mark.parametrize(
    ("words", "expected", "ranks"),
    [(["y", "picture.png"], 9 * 120, 2), (["picture.png"], 600, 1)],
    ids=["axis", "input"],
)
def test_the_flag_takes_an_axis_but_no_input(tmp_path, words, expected, ranks):
    succeeded(meshed_by_command(tmp_path, "--only", 2, "--drop-loose", *words, ranks=ranks))
    _, cell_areas = written_areas(tmp_path)
    assert cell_areas.sum() == pytest.approx(expected, rel=0.01)


def test_the_command_says_that_nothing_spans(tmp_path):
    run = meshed_by_command(tmp_path, "picture.png", "--only", 2, "--drop-loose", "x")
    assert "no piece joins the two sides across x" in only_error(run)


def test_the_command_takes_a_size_for_each_phase(tmp_path):
    succeeded(meshed_by_command(tmp_path, "picture.png", "--mesh-size", "1=6,2=2"))
    centres, cell_areas = written_areas(tmp_path)
    in_cave = (np.abs(centres - (71.5, 19.5)) < (12, 7)).all(axis=1)
    assert cell_areas[in_cave].mean() == pytest.approx(2**2 * 3**0.5 / 4, rel=0.3)
    assert cell_areas.max() > 3 * cell_areas[in_cave].mean()


def test_a_size_alone_asks_the_command_for_a_mesh(tmp_path):
    Image.fromarray(CHANNELS).save(tmp_path / "picture.png")
    succeeded(command("detect", "picture.png", "--mesh-size", 6, cwd=tmp_path))
    assert (tmp_path / "out/picture.mesh.xdmf").exists()

"""The files that `detect` writes, and the other commands."""

import json
import os
import pty
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista
import tifffile
from dolfinx.io import XDMFFile
from fields import areas
from PIL import Image
from support import agreement, command, photograph, python, square, started, succeeded

import fem_strips
from fem_strips.api.mesh_data import MeshData
from fem_strips.cli.formats import FORMATS, IMAGE_ENDINGS
from fem_strips.cli.settings import parse_petsc_options

NAME = "Été & <b> \"1\", 'x'"
FORMATS = {name: ending for name, ending in FORMATS.items() if name != "geo"}  # That needs a map.


def picture(path):
    return np.asarray(Image.open(path))


@pytest.mark.parametrize(("ranks", "scale"), [(1, 1.0), (2, 1.0), (3, 0.5)])
def test_every_file_holds_what_python_gives(tmp_path, ranks, scale):
    image = photograph(120, 150, colour=True)
    Image.fromarray(image).save(tmp_path / f"{NAME}.PNG")
    formats = {name: ending for name, ending in FORMATS.items() if name != "stl"}
    flags = ["-o", tmp_path / "out", "--formats", ",".join(formats), "--scale", scale]
    run = succeeded(command("detect", tmp_path / f"{NAME}.PNG", *flags, ranks=ranks))
    assert "strips in" in run.stdout.splitlines()[-1] and run.stdout.count("strips in") == 1

    def file(ending):
        return tmp_path / "out" / (NAME + ending)

    endings = [
        *IMAGE_ENDINGS.values(),
        *formats.values(),
        ".json",
        ".h5",
        ".mesh.h5",
        ".regions.csv",
    ]
    endings.append(".region_contacts.csv")
    assert set((tmp_path / "out").iterdir()) == set(map(file, endings))
    result = fem_strips.load(file(".result.npz"))
    assert agreement(result.strips, fem_strips.detect(image, scale=scale).strips) >= 0.99
    assert np.array_equal(result.image, image)
    assert np.array_equal(picture(file(".edges.png")), 255 * result.edges)
    assert np.array_equal(np.load(file(".strength.npy")), result.strength)
    assert np.allclose(np.load(file(".u.npy")), result.smooth, atol=1e-3)
    assert np.abs(picture(file(".smooth.png")) - result.smooth.clip(0, 255)).max() <= 0.51
    assert np.array_equal(picture(file(".overlay.png"))[..., 0] == 255, result.edges)

    strips = np.genfromtxt(file(".strips.csv"), delimiter=",", names=True, dtype=None)
    assert strips.dtype.names == result.strips.dtype.names
    assert strips.tolist() == result.strips.tolist()
    segments = np.loadtxt(file(".segments.csv"), delimiter=",", skiprows=1)
    assert np.array_equal(segments[:, :4], result.segments.reshape(-1, 4))
    count = len(result.polylines) + len(result.segments)
    assert len(json.loads(file(".geojson").read_text())["features"]) == count
    assert ElementTree.parse(file(".svg")).findtext("{*}title") == f"{NAME}.PNG"
    lines = pyvista.read(file(".vtp"))
    assert lines["is_segment"].dtype == bool
    assert lines.n_cells == count
    # With y pointing up the curves are reversed, so that each keeps its left side.
    assert np.allclose(lines.points[0, :2], [0, 119] + result.polylines[0][-1] * [1, -1])
    assert len(list(ElementTree.parse(file(".xdmf")).iter("Attribute"))) == 4

    assert np.array_equal(tifffile.imread(file(".regions.tif")), result.regions)
    table = np.loadtxt(file(".regions.csv"), delimiter=",", skiprows=1)
    found = result.region_properties
    assert np.array_equal(table, np.column_stack([found[name] for name in found.dtype.names]))
    with XDMFFile(MPI.COMM_SELF, file(".mesh.xdmf"), "r") as stored:
        domain = stored.read_mesh()
        domain.topology.create_entities(1)
        data = MeshData(
            domain, *(stored.read_meshtags(domain, name) for name in MeshData._fields[1:])
        )
    assert areas(data)[1:] == pytest.approx(found["area"], rel=0.02, abs=6)
    assert set(data.facet_tags.values) >= {1, 3, 4, 5, 6}
    for ending in ".vtu", ".msh", ".inp":
        assert len(meshio.read(file(ending)).get_cells_type("triangle")) == len(
            data.cell_tags.values
        )

    record = json.loads(file(".json").read_text())
    assert record["format_version"] == 1
    assert record["ranks"] == ranks
    assert record["value_range"] == [0, 255]
    assert record["solver"] == {"ksp": "cg", "pc": "gamg"} and "dolfinx" in record["versions"]
    assert record["parameters"] | {"feature": "edges"} == result.parameters
    assert [row["energy"] for row in record["history"]] == result.history["energy"].tolist()


def test_an_empty_result_is_written_like_any_other(tmp_path):
    np.save(tmp_path / "flat.npy", np.full((20, 30), 7))
    succeeded(command("detect", "flat.npy", "--formats", *FORMATS.keys() - {"stl"}, cwd=tmp_path))
    assert not picture(tmp_path / "out/flat.edges.png").any()
    assert (tmp_path / "out/flat.strips.csv").read_text() == "x,y,angle,gradient,iteration\n"
    assert fem_strips.load(tmp_path / "out/flat.result.npz").polylines == []


def test_the_flags_for_images_and_for_petsc(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([square(1, 3) * -1e-6] * 5))
    keep = np.ones((40, 50), bool)
    keep[:, 24:] = False
    Image.fromarray(keep).save(tmp_path / "keep.png")
    flags = "--channel-axis 0 --mask keep.png --value-range -3e-6 0 --method algorithm2 --alpha 6"
    solver = ["--petsc-options", "-ksp_type gmres -pc_type sor"]
    env = {"PETSC_OPTIONS": "-fem_strips_pc_type jacobi"}
    succeeded(command("detect", "a.npy", *flags.split(), *solver, cwd=tmp_path, env=env))
    record = json.loads((tmp_path / "out/a.json").read_text())
    assert record["value_range"] == [-3e-6, 0] and record["parameters"]["alpha"] == 6
    assert record["solver"] == {"ksp": "gmres", "pc": "jacobi"}
    edges = picture(tmp_path / "out/a.edges.png")
    assert edges[20, 12] and not edges[:, 27:].any()


def test_the_number_of_levels_can_be_set(tmp_path):
    np.save(tmp_path / "a.npy", photograph())
    env = {"PETSC_OPTIONS": "-fem_strips_pc_mg_levels 3 -fem_strips_ksp_view"}
    assert "levels=3" in succeeded(command("detect", "a.npy", cwd=tmp_path, env=env)).stdout


@pytest.mark.parametrize("text", ["a=1 b c=-2", "-a 1 -b -c -2", " -a=1\t-b  c=-2 "])
def test_petsc_options_in_either_spelling(text):
    assert parse_petsc_options(text) == {"a": "1", "b": None, "c": "-2"}


def test_the_demo_on_a_terminal_shows_a_bar_and_says_where_its_pictures_are(tmp_path):
    ours, theirs = pty.openpty()
    arguments = {"cwd": tmp_path, "stdout": theirs, "stderr": theirs, "env": {"TERM": "xterm"}}
    with started("-m", "fem_strips", "demo", **arguments) as process, open(ours, "rb", 0) as screen:
        os.close(theirs)
        shown = b""
        while b"*.smooth.png" not in shown:
            shown += screen.read(4096)
        assert process.wait(60) == 0
    assert "━".encode() in shown and os.fsencode(tmp_path / "out") in shown
    assert 0.02 < (picture(tmp_path / "out/coffee.edges.png") > 0).mean() < 0.1


def test_info_and_help():
    assert succeeded(command("info", ranks=2)).stdout.count("dolfinx ") == 1
    run = succeeded(python("-X", "importtime", "-m", "fem_strips", "detect", "--help"))
    assert "--n-max" in run.stdout
    assert not any(name in run.stderr for name in ("dolfinx", "mpi4py", "numpy"))


def test_min_region_asks_for_a_mesh_without_the_specks(tmp_path):
    image = np.zeros((30, 40), np.uint8)
    image[5:20, 5:20] = image[25, 30] = 1
    Image.fromarray(image).save(tmp_path / "a.png")
    flags = "detect a.png --feature labels --min-region 2"
    succeeded(command(*flags.split(), cwd=tmp_path))
    assert (tmp_path / "out/a.mesh.xdmf").exists()
    succeeded(command(*flags.split(), "--formats", "inp", cwd=tmp_path, ranks=2))
    groups = meshio.read(tmp_path / "out/a.inp").cell_sets
    assert sum(name.startswith("region_") for name in groups) == 2


def test_the_flags_for_the_mesh_of_an_image(tmp_path):
    image = np.full((60, 80), 200, np.uint8)
    image[29:32, 20:60] = 40
    Image.fromarray(image).save(tmp_path / "a.png")
    flags = "detect a.png --feature dark --split --periodic --max-size 20 --mesh-size 3 --only 1"
    run = succeeded(command(*flags.split(), "--formats", "inp", cwd=tmp_path, ranks=2))
    file = meshio.read(tmp_path / "out/a.inp")
    assert f"{len(file.get_cells_type('triangle'))} triangles" in run.stdout and not run.stderr
    left, right, crack = (
        file.points[file.point_sets[name]] for name in ("x_min", "x_max", "crack")
    )
    assert sorted(left[:, 1]) == sorted(right[:, 1]) and len(left) < 10
    assert len(np.unique(crack, axis=0)) == len(crack) / 2 + 1
    assert not (tmp_path / "out/a.mesh.xdmf").exists()

"""Labels, levels and found partitions, from the command and in saved results."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import tifffile
from dolfinx import io
from drawn import etched, grains, imaged, overlaps, shaded
from fields import circle, field, unit_square
from PIL import Image
from support import attributes, command, only_error, photograph, python, succeeded

import fem_strips

SERIAL = MPI.COMM_SELF
Z, Y, X = np.indices((12, 14, 16))
LABELS = (5 * (np.hypot(np.hypot(X - 6, Y - 7), Z - 5) < 4) + 9 * (X + Y > 22)).astype(np.uint8)


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_volume_of_labels(tmp_path, ranks):
    np.save(tmp_path / "a.npy", LABELS)
    flags = ["detect", "a.npy", "--volume", "--spacing", 2, 1, 1, "--formats", "regions,npz"]
    assert (
        "3 labels, 3 regions in 3 phases"
        in succeeded(command(*flags, cwd=tmp_path, ranks=ranks)).stdout
    )
    expected = fem_strips.detect_volume(LABELS, (2, 1, 1))
    out = tmp_path / "out"
    saved = fem_strips.load(out / "a.result.npz")
    for name in "regions", "phases", "edges":
        assert np.array_equal(getattr(saved, name), getattr(expected, name))
        assert np.array_equal(
            tifffile.imread(out / f"a.{name}.tif").clip(max=1 if name == "edges" else 9),
            getattr(expected, name),
        )
    assert np.allclose(table(out / "a.phases.csv").tolist(), expected.phase_properties.tolist())
    assert np.allclose(table(out / "a.regions.csv").tolist(), saved.region_properties.tolist())
    for surfaces in pyvista.read(out / "a.surfaces.vtp"), saved.surfaces:
        assert surfaces.area == pytest.approx(expected.surfaces.area)
        assert surfaces.n_open_edges == expected.surfaces.n_open_edges
        assert np.unique(surfaces["regions"], axis=0).tolist() == [[1, 2], [1, 3]]
    assert "1 skipped" in succeeded(command(*flags, "--skip-existing", cwd=tmp_path)).stdout


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_levels_of_an_image_in_every_format(tmp_path, ranks):
    Image.fromarray(photograph(40, 50)).save(tmp_path / "a.png")
    formats = "svg,geojson,segments,strength,u,xdmf,vtk,npz,regions,mesh"
    flags = ["detect", "a.png", "--formats", formats]
    run = succeeded(command(*flags, "--level", 60.5, 150.5, cwd=tmp_path, ranks=ranks))
    assert "too small" not in run.stderr  # Although the brightest regions are tiny.
    out = tmp_path / "out"
    phases = 1 + np.digitize(photograph(40, 50), [60.5, 150.5])
    assert np.array_equal(tifffile.imread(out / "a.phases.tif"), phases)
    assert json.loads((out / "a.json").read_text())["parameters"]["level"] == [60.5, 150.5]
    with io.XDMFFile(SERIAL, out / "a.mesh.xdmf", "r") as file:
        assert set(file.read_meshtags(file.read_mesh(), "phase_tags").values) == {1, 2, 3}
    overlay = np.array(Image.open(out / "a.overlay.png")).astype(int)
    hues = [np.median((overlay[..., 2] - overlay[..., 0])[phases == k]) for k in (1, 2)]
    assert abs(hues[0] - hues[1]) > 30

    succeeded(command(*flags, cwd=tmp_path))  # A search has no phases, and leaves none behind.
    assert not list(out.glob("a.phases.*"))
    assert "1 skipped" in succeeded(command(*flags, "--skip-existing", cwd=tmp_path)).stdout


def test_the_level_of_a_simulation(tmp_path):
    domain = unit_square(30, comm=SERIAL)
    with io.XDMFFile(SERIAL, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        for t, radius in enumerate([0.3, 0.2, -1]):
            file.write_function(field(domain, circle(radius, 0.2)), t)
    run = succeeded(
        command("detect", "a.xdmf", "--field", "f", "--level", 0, cwd=tmp_path, ranks=2)
    )
    assert run.stderr.count("step 2: the data never cross") == 1
    areas = table(tmp_path / "out/a.f.fronts.csv")["area"]
    assert areas == pytest.approx(np.pi * np.array([0.09, 0.04, 0]), rel=0.02)
    assert table(tmp_path / "out/a.f.regions.csv")["phase"].tolist() == [1, 2, 1, 2, 1]
    tags = fem_strips.read_field(tmp_path / "out/a.f.xdmf", "phase_tags", 0, comm=SERIAL)
    assert set(tags.x.array) == {1, 2}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--level 2,1", "must rise"),
        ("--level 1 --feature labels", "exclude each other"),
        ("--level 1 --scale 0.5", "scale exclude"),
        ("--max-size 0", "--max-size must be positive"),
        ("--min-region 0", "--min-region must be positive"),
        ("--level 1 b.png", "'b.png' is not a number"),
    ],
)
def test_bad_flags_are_named(tmp_path, flags, words):
    assert words in only_error(command("detect", "a.png", *flags.split(), cwd=tmp_path))


@pytest.mark.parametrize("data", [LABELS, LABELS[5]])
def test_phases_are_saved_and_shown(tmp_path, data):
    result = (fem_strips.detect if data.ndim == 2 else fem_strips.detect_volume)(data)
    result.save(tmp_path / "a.npz")
    loaded = fem_strips.load(tmp_path / "a.npz")
    np.testing.assert_equal(attributes(loaded), attributes(result))
    code = "import sys, fem_strips; r = fem_strips.load(sys.argv[1])"
    code += "; print(r.phases.max(), len(r.phase_properties), 'mpi4py.MPI' in sys.modules)"
    assert succeeded(python("-c", code, tmp_path / "a.npz")).stdout.split() == ["3", "3", "False"]

    assert loaded.to_pyvista()["fields"]["phases"].max() == 3
    on_mesh = loaded.to_dolfinx()
    assert set(on_mesh.phase_tags.values) == {1, 2, 3}
    loaded.plot(tmp_path / "a.png")
    red, green, blue = np.array(Image.open(tmp_path / "a.png").convert("RGB")).astype(int).T
    assert (blue > red + 60).mean() > 0.03 and (blue > green).any() and loaded._repr_png_()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_partitions_that_are_found(tmp_path, ranks):
    truth = grains(6, (120, 140))
    Image.fromarray(np.uint8(imaged(shaded(truth)).clip(0, 255))).save(tmp_path / "a.png")
    flags = ["detect", "a.png", "--formats", "regions,mesh"]
    run = succeeded(command(*flags, "--feature", "grains", cwd=tmp_path, ranks=ranks))
    assert "6 regions" in run.stdout and not (tmp_path / "out/a.phases.tif").exists()
    assert overlaps(tifffile.imread(tmp_path / "out/a.regions.tif"), truth).min() > 0.9
    overlay = np.asarray(Image.open(tmp_path / "out/a.overlay.png"), float)
    hues = {tuple(np.median(np.diff(overlay[truth == k]), axis=0) // 4) for k in range(1, 7)}
    assert len(hues) == 6

    run = succeeded(command(*flags, "--phases", 12, "-o", "phases", cwd=tmp_path, ranks=ranks))
    assert "only 6 of the 12 phases" in run.stderr
    assert json.loads((tmp_path / "phases/a.json").read_text())["phases"] == 6
    assert "phases must be a whole number" in only_error(
        command(*flags, "--phases", 0, cwd=tmp_path)
    )


def test_the_default_names_the_flags_where_it_drops_a_network(tmp_path):
    np.save(tmp_path / "a.npy", imaged(0.5 * etched(grains(300, (200, 200))), 0.8, 15))
    assert (
        "try --phases N, or --feature" in succeeded(command("detect", "a.npy", cwd=tmp_path)).stdout
    )

"""Programs keep working, and stored data keeps opening.

These tests pin what the manual shows and what releases have stored, and nothing else. More names,
keywords and flags may be added freely.
"""

import inspect
import json
import shutil
import typing

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from skimage.io import imread
from support import ATTRIBUTES, ROOT, attributes, command, photograph, python, succeeded

import fem_strips
from fem_strips.cli.arguments import parser
from fem_strips.cli.formats import COMPANION_ENDINGS, FORMATS, IMAGE_ENDINGS

MODEL = "method alpha beta epsilon delta kappa width n_max rule threshold segment_tolerance"
MODEL += " segment_min_length petsc_options feature level phases coarseness scribbles"
IMAGE = f"{MODEL} callback value_range mask weight page repair"
FIELD = f"{MODEL} callback value_range colour weight repair"
GRID = "channel_axis scale comm ignore_memory_limit"
PLACE = "pixel_size origin y_up comm"
MESH = "only_labels min_region drop_loose periodic split"
SCAN = "series shape dtype offset"
SIGNATURES = {
    "detect": ("image", f"{IMAGE} {GRID}"),
    "Detector": ("shape", f"{IMAGE} {GRID}"),
    "Detector.__call__": ("self image", IMAGE),
    "Detector.destroy": ("self", ""),
    "detect_function": ("f", FIELD),
    "FunctionDetector": ("V", FIELD),
    "FunctionDetector.__call__": ("self f", FIELD),
    "FunctionDetector.destroy": ("self", ""),
    "detect_volume": (
        "volume spacing",
        f"{MODEL} callback value_range mask weight repair comm ignore_memory_limit {SCAN}",
    ),
    "mesh_volume": (
        "volume size max_size only",
        f"{MODEL} callback value_range mask repair comm ignore_memory_limit spacing {MESH} "
        f"{SCAN} world",
    ),
    "VolumeResult.to_mesh": ("self size max_size only", f"{MESH} comm world"),
    "VolumeResult.save": ("self path", ""),
    "VolumeResult.write": ("self path", "comm world"),
    "VolumeResult.plot": ("self screenshot", "comm"),
    "VolumeResult.to_pyvista": ("self", "world"),
    "VolumeResult.to_dolfinx": ("self coarsen", "comm world"),
    "image_to_function": ("image", f"{PLACE} mesh channel_axis nearest on spacing world {SCAN}"),
    "transfer": ("f V conserve", ""),
    "read_field": ("path name step", "comm"),
    "read_image": ("path", "page"),
    "interface": ("tags a b", "domain"),
    "load": ("path", ""),
    "Tracker.update": ("self found t", ""),
    "Result.save": ("self path", ""),
    "Result.write": ("self path", "comm t"),
    "Result.to_mesh": ("self size max_size only", f"{PLACE} {MESH} world"),
    "Result.plot": ("self screenshot", "comm"),
    "Result.to_pyvista": ("self", ""),
    "Result.to_dolfinx": ("self", PLACE),
    "FunctionResult.write": ("self path", "t"),
    "FunctionResult.to_mesh": ("self size max_size only", f"{MESH} boundary_tags"),
    "FunctionResult.plot": ("self screenshot", ""),
    "FunctionResult.to_pyvista": ("self", ""),
}
RUN_FLAGS = f"{MODEL} output formats mesh_size max_size only {MESH} quiet traceback"
FLAGS = {
    "demo": RUN_FLAGS,
    "detect": f"{RUN_FLAGS} value_range mask channel_axis scale skip_existing checkpoint "
    f"ignore_memory_limit field no_repair volume spacing {SCAN} world weight track",
}


def test_the_public_names():
    assert set(fem_strips.__all__) >= {name.split(".")[0] for name in SIGNATURES}
    for kind, names in ATTRIBUTES.items():
        assert set(dir(getattr(fem_strips, kind))) >= set(names)


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_arguments(name):
    function = fem_strips
    for part in name.split("."):
        function = getattr(function, part)
    positional, keywords = [], set()
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind == parameter.VAR_KEYWORD:
            keywords |= typing.get_args(parameter.annotation)[0].__optional_keys__
        elif parameter.kind == parameter.KEYWORD_ONLY:
            keywords.add(parameter.name)
        else:
            positional.append(parameter.name)
    shown_positional, shown_keywords = (names.split() for names in SIGNATURES[name])
    assert positional[: len(shown_positional)] == shown_positional
    assert keywords >= set(shown_keywords)


@pytest.mark.parametrize("name", FLAGS)
def test_the_flags(name, capsys):
    with pytest.raises(SystemExit):
        parser().parse_args([name, "--help"])
    flags = {word.strip("[],") for word in capsys.readouterr().out.split() if "--" in word}
    assert flags >= {f"--{flag.replace('_', '-')}" for flag in ["help", *FLAGS[name].split()]}


def test_the_names_of_the_files():
    assert set(IMAGE_ENDINGS.values()) == {
        ".edges.png",
        ".overlay.png",
        ".smooth.png",
        ".strips.csv",
    }
    endings = {
        "svg": ".svg",
        "geojson": ".geojson",
        "segments": ".segments.csv",
        "strength": ".strength.npy",
        "u": ".u.npy",
        "xdmf": ".xdmf",
        "vtx": ".bp",
        "vtk": ".vtp",
        "npz": ".result.npz",
        "regions": ".regions.tif",
        "mesh": ".mesh.xdmf",
        "geo": ".edges.tif",
        "vtu": ".vtu",
        "msh": ".msh",
        "inp": ".inp",
        "stl": ".stl",
    }
    assert FORMATS.items() >= endings.items()
    tables = {".regions.csv", ".phases.csv", ".region_contacts.csv", ".phase_contacts.csv"}
    assert set(COMPANION_ENDINGS["regions"].values()) >= tables


def test_a_result_comes_back_whole(tmp_path):
    result = fem_strips.detect(photograph(colour=True), channel_axis=-1)
    result.save(tmp_path / "any name")
    np.testing.assert_equal(attributes(fem_strips.load(tmp_path / "any name")), attributes(result))


def test_a_version_1_result_opens_whole_and_without_dolfinx():
    path = ROOT / "tests/data/result_version_1.npz"
    result = fem_strips.load(path)
    assert (
        result.image.shape == result.smooth.shape == (24, 32, 3) and result.image.dtype == np.uint8
    )
    assert result.edges.shape == result.strength.shape == (24, 32) and result.cut.shape == (23, 31)
    assert result.strips.dtype.names == ("x", "y", "angle", "gradient", "iteration")
    assert result.history.dtype.names == ("energy", "strips", "cg_iterations", "seconds")
    assert result.history["strips"][-1] == len(result.strips) > 0
    assert len(result.polylines) == len(result.polyline_strengths) == 1
    assert result.segments.round(1).min(axis=(0, 1)).tolist() == [7.5, 5.5]
    assert result.reading == {} and result.polyline_widths is None
    assert result.phases is None and result.phase_properties is None
    assert len(result.segment_strengths) == 4 and result.parameters["method"] == "refined"
    assert (result.value_range, result.channel_axis, result.solver["pc"]) == (
        (0, 255),
        None,
        "gamg",
    )
    code = "import sys, fem_strips; fem_strips.load(sys.argv[1]); print(*sys.modules)"
    assert not {"dolfinx", "pyvista"} & set(succeeded(python("-c", code, path)).stdout.split())


@pytest.fixture
def version_1(tmp_path):
    """Inputs, their finished files, and the checkpoints of killed runs.

    Commit e6754db wrote those of the picture, 1019372 those in `scan`, `series` and `labels`,
    496cc8e those in `phases`, and 1f84344 those in `given`.
    """
    return shutil.copytree(ROOT / "tests/data/version_1", tmp_path / "copy")


def outline(value):
    if isinstance(value, dict):
        return {key: outline(item) for key, item in value.items()}
    return [outline(value[0])] if isinstance(value, list) else type(value)


def test_a_version_1_record_is_trusted_and_its_files_are_written_alike(version_1):
    flags = ["detect", "square.png", "--formats", "geojson", "--skip-existing", "-o"]
    assert "0 done, 1 skipped" in succeeded(command(*flags, "done", cwd=version_1)).stdout

    succeeded(command(*flags, "again", "--no-repair", cwd=version_1))  # So that it is searched.
    for name in "square.json", "square.geojson":
        old, new = (json.loads((version_1 / run / name).read_text()) for run in ("done", "again"))
        new.get("given", {}).pop("repair", None)
        assert outline(new).items() >= outline(old).items()


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_version_1_checkpoint_resumes(version_1, ranks):
    saved = dict(np.load(version_1 / "killed/square.checkpoint.npz"))
    flags = ["square.png", "-o", "killed", "--checkpoint", "--n-max", 5]
    run = succeeded(command("detect", *flags, cwd=version_1, ranks=ranks))
    assert "resuming after solve 3" in run.stdout
    strips = np.genfromtxt(version_1 / "killed/square.strips.csv", delimiter=",", names=True)
    assert strips[:10].tolist() == saved["strips"].tolist()
    # The saved strips keep their places, which are not today's. The rest complete the outline.
    fresh = fem_strips.detect(version_1 / "square.png", n_max=5)
    assert abs(len(strips) - len(fresh.strips)) <= 2
    assert np.array_equal(imread(version_1 / "killed/square.edges.png") > 0, fresh.edges)


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_a_version_1_volume_opens_whole(version_1):
    done = version_1 / "scan/done"
    scan = fem_strips.load(done / "ball.result.npz")
    assert isinstance(scan, fem_strips.VolumeResult) and scan.reading == {}
    assert (scan.spacing, scan.value_range, scan.solver["pc"]) == ((1.5, 1, 1), (0, 255), "gamg")
    assert np.array_equal(scan.image, np.load(version_1 / "scan/ball.npy"))
    assert np.abs(scan.smooth - scan.image).mean() < 5 and scan.parameters["method"] == "refined"
    assert scan.history["strips"][-1] == len(scan.plates) == 20
    assert np.array_equal(scan.plates["normal"][:, 2], table(done / "ball.plates.csv")["normal_z"])
    assert np.array_equal(255 * scan.edges, imread(done / "ball.edges.tif"))
    assert np.array_equal(scan.regions, imread(done / "ball.regions.tif"))
    assert np.allclose(
        scan.region_properties.tolist(), table(done / "ball.regions.csv").tolist(), 1e-4
    )
    assert scan.surfaces.area == pytest.approx(pyvista.read(done / "ball.surfaces.vtp").area, 1e-4)
    assert scan.phases is None and scan.phase_properties is None


@pytest.mark.parametrize(
    ("folder", "flags"),
    [
        ("scan", "ball.npy --volume --spacing 1.5 1 1 --formats npz,regions"),
        ("series", "run.xdmf --field c"),
    ],
)
def test_version_1_volumes_and_series_are_trusted_and_written_alike(version_1, folder, flags):
    flags, folder = ["detect", *flags.split(), "--skip-existing", "-o"], version_1 / folder
    assert "0 done, 1 skipped" in succeeded(command(*flags, "done", cwd=folder)).stdout
    as_before = ["--feature", "edges"] if "--volume" in flags else []  # The default has changed.
    succeeded(command(*flags, "again", *as_before, cwd=folder))
    done, again = (sorted((folder / run).rglob("*")) for run in ("done", "again"))
    again = [path for path in again if not path.name.endswith("_contacts.csv")]  # Added since.
    assert [path.name for path in done] == [path.name for path in again]
    for old, new in zip(done, again, strict=True):
        if old.suffix == ".json":
            old, new = (json.loads(path.read_text()) for path in (old, new))
            new.get("given", {}).pop("feature", None)
            assert outline(new).items() >= outline(old).items()
        elif old.suffix == ".csv":
            assert table(new).dtype == table(old).dtype and len(table(new)) == len(table(old))


def test_a_version_1_checkpoint_of_a_volume_resumes(version_1):
    saved = np.load(version_1 / "scan/killed/ball.checkpoint.npz")["strips"]
    flags = "ball.npy --volume --spacing 1.5 1 1 --method algorithm2 --checkpoint -o killed"
    run = succeeded(command("detect", *flags.split(), cwd=version_1 / "scan", ranks=2))
    plates = table(version_1 / "scan/killed/ball.plates.csv")
    assert "resuming after solve 3" in run.stdout and len(plates) > len(saved) > 0
    assert np.array_equal(plates["x"][: len(saved)], saved["x"])


def test_a_version_1_series_opens_and_goes_on(version_1):
    series, curves = (version_1 / f"series/done/run.c.{ending}" for ending in ("xdmf", "pvd"))
    found = fem_strips.detect_function(fem_strips.read_field(series, "f", 0))
    for path in series, curves:
        found.write(path, t=2)
    assert pyvista.get_reader(curves).time_values == [0, 0.5, 2]
    for step, radius in enumerate([0.32, 0.26, 0.32]):
        names = "f", "u", "v", "region_tags"
        f, u, v, labels = (fem_strips.read_field(series, name, step).x.array for name in names)
        assert np.abs(u - f).mean() < 0.2 < np.ptp(u) and set(v) == {0.01, 1}
        assert (labels == 2).mean() == pytest.approx(np.pi * radius**2, abs=0.03)


def stored(path):
    """The members of a saved result, and the entries of its header."""
    members = dict(np.load(path))
    header = json.loads(str(members.pop("header")))
    return members | header


@pytest.mark.parametrize(
    ("name", "region_count", "phase_count"), [("image", 3, 2), ("grains", 3, 0), ("volume", 2, 2)]
)
def test_a_version_1_result_with_its_own_regions_opens_whole(
    name, region_count, phase_count, tmp_path
):
    path = ROOT / f"tests/data/version_1/phases/{name}.npz"
    result, entries = fem_strips.load(path), stored(path)
    for attribute, value in attributes(result).items():
        if attribute == "polylines":
            assert np.array_equal(np.vstack(value), entries["polylines_points"])
        elif attribute == "surfaces":
            assert np.array_equal(value["points"], entries["border_points"])
            assert np.array_equal(value["faces"].reshape(-1, 4)[:, 1:], entries["border_triangles"])
            assert np.array_equal(value["regions"], entries["border_regions"])
            assert np.array_equal(value["surface"], entries["border_surface"])
        elif not attribute.endswith(("_contacts", "_curvatures")):  # Those are derived.
            np.testing.assert_equal(value, entries[attribute])
    assert result.regions.max() == region_count
    assert result.phases.max() == phase_count if phase_count else result.phases is None

    data = result.to_mesh(size=2)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    sizes = [fem.assemble_scalar(fem.form(1 * dx(k + 1))) for k in range(region_count)]
    size_name = "volume" if name == "volume" else "area"
    assert sizes == pytest.approx(result.region_properties[size_name], rel=0.02)

    result.save(tmp_path / "again.npz")
    again = stored(tmp_path / "again.npz")
    np.testing.assert_equal({entry: again[entry] for entry in entries}, entries)


@pytest.mark.parametrize("name", ["image", "volume"])
def test_version_1_labels_have_their_values_and_their_contacts(name):
    old = fem_strips.load(ROOT / f"tests/data/version_1/given/{name}.npz")
    assert old.phase_properties["value"].tolist() == [-7, 0, 2**24 + 1]
    assert set(old.to_mesh(only_labels=[-7, 0]).label_tags.values) == {-7, 0}
    contacts = old.phase_contacts
    assert contacts[["a", "b"]].tolist() == [(0, 2), (1, 2), (1, 3)]
    outer_boundary = 2 * (20 + 22) if name == "image" else 2 * (20 * 22 + 1.5 * 14 * (20 + 22))
    assert contacts[0][2] == pytest.approx(outer_boundary, rel=0.05)


def test_a_version_1_search_of_labels_has_a_region_for_each():
    result = fem_strips.load(ROOT / "tests/data/version_1/labels/searched.npz")
    assert result.reading == {"labels": 3} and result.phases is None
    assert sorted(result.region_properties["mean"].round()) == [100, 101, 200]


def test_a_newer_or_a_foreign_file_is_refused_with_the_reason(tmp_path):
    np.savez(tmp_path / "new.npz", header=json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        fem_strips.load(tmp_path / "new.npz")
    np.savez(tmp_path / "pickled.npz", header=np.array([{}]))
    whole = (ROOT / "tests/data/result_version_1.npz").read_bytes()
    (tmp_path / "half.npz").write_bytes(whole[: len(whole) // 2])
    for name in "pickled.npz", "half.npz":
        with pytest.raises(ValueError, match="damaged"):
            fem_strips.load(tmp_path / name)

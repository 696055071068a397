"""Programs keep working, and stored data keeps opening. Add to these pins; change none."""

import dataclasses
import inspect
import json
import shutil
import typing

import numpy as np
import pytest
from skimage.io import imread
from support import ROOT, command, photograph, python, succeeded

import fem_strips
from fem_strips.cli.arguments import ALWAYS, FORMATS, parser

MODEL = "method alpha beta epsilon delta kappa width n_max rule threshold segment_tolerance"
MODEL += " segment_min_length petsc_options feature"
IMAGE = f"{MODEL} callback value_range mask page repair"
FIELD = f"{MODEL} callback value_range colour"
GRID = "channel_axis scale comm ignore_memory_limit"
PLACE = "pixel_size origin y_up comm"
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
        f"{MODEL} callback value_range mask comm ignore_memory_limit",
    ),
    "VolumeResult.save": ("self path", ""),
    "VolumeResult.write": ("self path", "comm"),
    "VolumeResult.plot": ("self screenshot", "comm"),
    "VolumeResult.to_pyvista": ("self", ""),
    "VolumeResult.to_dolfinx": ("self coarsen", "comm"),
    "image_to_function": ("image", f"{PLACE} mesh channel_axis nearest"),
    "read_field": ("path name step", "comm"),
    "read_image": ("path", "page"),
    "load": ("path", ""),
    "Result.save": ("self path", ""),
    "Result.write": ("self path", "comm t"),
    "Result.to_mesh": ("self size", PLACE),
    "Result.plot": ("self screenshot", "comm"),
    "Result.to_pyvista": ("self", ""),
    "Result.to_dolfinx": ("self", PLACE),
    "FunctionResult.write": ("self path", "t"),
    "FunctionResult.to_mesh": ("self size", ""),
    "FunctionResult.plot": ("self screenshot", ""),
    "FunctionResult.to_pyvista": ("self", ""),
}
FOUND = "strips history polylines polyline_strengths segments segment_strengths parameters solver"
FOUND += " polyline_widths"  # By keyword only, so the later fields keep their positions.
FIELDS = {
    "Result": f"{FOUND} edges strength smooth cut image channel_axis value_range reading",
    "FunctionResult": f"{FOUND} f u v cell_tags",
    "VolumeResult": "plates pieces edges smooth image spacing value_range reading history "
    "parameters solver",
}
RUN_FLAGS = f"{MODEL} output formats mesh_size quiet traceback"
FLAGS = {
    "demo": RUN_FLAGS,
    "detect": f"{RUN_FLAGS} value_range mask channel_axis scale skip_existing checkpoint "
    "ignore_memory_limit field no_repair volume spacing",
}


def test_the_public_names():
    assert set(fem_strips.__all__) == {name.split(".")[0] for name in SIGNATURES}
    for name, fields in FIELDS.items():
        assert [f.name for f in dataclasses.fields(getattr(fem_strips, name))] == fields.split()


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
    assert (positional, keywords) == (SIGNATURES[name][0].split(), set(SIGNATURES[name][1].split()))


@pytest.mark.parametrize("name", FLAGS)
def test_the_flags(name, capsys):
    with pytest.raises(SystemExit):
        parser().parse_args([name, "--help"])
    flags = {word.strip("[],") for word in capsys.readouterr().out.split() if "--" in word}
    assert flags == {f"--{flag.replace('_', '-')}" for flag in ["help", *FLAGS[name].split()]}


def test_the_names_of_the_files():
    assert " ".join((ALWAYS | FORMATS).values()) == (
        ".edges.png .overlay.png .smooth.png .strips.csv .svg .geojson .segments.csv "
        ".strength.npy .u.npy .xdmf .bp .vtp .result.npz .regions.tif .mesh.xdmf .edges.tif"
    )
    assert " ".join(FORMATS) == "svg geojson segments strength u xdmf vtx vtk npz regions mesh geo"


def test_a_result_comes_back_whole(tmp_path):
    result = fem_strips.detect(photograph(colour=True), channel_axis=-1)
    result.save(tmp_path / "any name")
    np.testing.assert_equal(vars(fem_strips.load(tmp_path / "any name")), vars(result))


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
    """A picture, its finished files, and the checkpoint of a run with `--n-max 5`."""
    return shutil.copytree(ROOT / "tests/data/version_1", tmp_path / "copy")


def test_a_version_1_record_is_trusted_and_its_files_are_written_alike(version_1):
    flags = ["detect", "square.png", "--formats", "geojson", "--skip-existing", "-o"]
    assert "0 done, 1 skipped" in succeeded(command(*flags, "done", cwd=version_1)).stdout

    def outline(value):
        if isinstance(value, dict):
            return {key: outline(item) for key, item in value.items()}
        return [outline(value[0])] if isinstance(value, list) else type(value)

    succeeded(command(*flags, "again", cwd=version_1))
    for name in "square.json", "square.geojson":
        old, new = (json.loads((version_1 / run / name).read_text()) for run in ("done", "again"))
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

"""The commands and their flags."""

import argparse
import re
from itertools import chain
from pathlib import Path
from typing import Any, NoReturn, get_args

from fem_strips import __version__
from fem_strips.method.options import Feature, Options

# The ending of each file. The JSON record comes last, and so marks a finished job.
ALWAYS = {
    "edges": ".edges.png",
    "overlay": ".overlay.png",
    "smooth": ".smooth.png",
    "strips": ".strips.csv",
}
MESH_FORMATS = {"mesh": ".mesh.xdmf", "vtu": ".vtu", "msh": ".msh", "inp": ".inp", "stl": ".stl"}
FORMATS = {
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
    "mesh": MESH_FORMATS["mesh"],
    "geo": ".edges.tif",
} | MESH_FORMATS
REGION_TABLE = {"region_table": ".regions.csv"}  # It comes with `regions`.
PHASES = {"phases": ".phases.tif", "phase_table": ".phases.csv"}  # And these, if there are any.
MAP_LINES = {"map_lines": ".map.geojson"}  # And this with `geo`.
FIELD_ENDINGS = {"series": ".xdmf", "curves": ".pvd", "fronts": ".fronts.csv"} | REGION_TABLE
VOLUME_ENDINGS = {"stack": ".edges.tif", "surfaces": ".surfaces.vtp", "plates": ".plates.csv"}
VOLUME_FORMATS = "regions", "npz", *MESH_FORMATS
RECORD, CHECKPOINT = ".json", ".checkpoint.npz"
OF_ANY_PICTURE = [*(ALWAYS | FORMATS | REGION_TABLE | MAP_LINES | VOLUME_ENDINGS).values(), RECORD]
OF_ANY_PICTURE += [".h5", ".mesh.h5", *PHASES.values()]


def endings_for(formats: list[str], always: dict[str, str]) -> dict[str, str]:
    endings = always | {name: FORMATS[name] for name in formats}
    return (
        endings
        | (REGION_TABLE | PHASES if "regions" in formats else {})
        | (MAP_LINES if "geo" in formats else {})
    )


_MODEL_FLAGS = (
    ("method", str, "refined (default), or as published: algorithm1, algorithm2, balls"),
    ("feature", str, f"edges (default), {', '.join(get_args(Feature)[1:])}"),
    ("phases", int, "find so many materials, by their grey or colour"),
    ("coarseness", float, "of phases, grains, a network or particles: 2 is coarser, 0.5 finer (1)"),
    ("alpha", float, "smoothing, which reaches about √α pixels (8; refined: from the noise)"),
    ("beta", float, "price of an edge for each pixel of length (150; refined: from the image)"),
    ("epsilon", float, "half the length of a strip (3)"),
    ("delta", float, "least distance between parallel strips (2ε/3)"),
    ("kappa", float, "diffusivity on strips, between 0 and 1 (0.01)"),
    ("width", float, "width of a strip (the cells that its centre line crosses)"),
    ("n_max", int, "strips between two solves, until none is left (a schedule of few solves)"),
    ("rule", str, "how β gives a threshold: finite (default), or the paper's asymptotic"),
    ("threshold", float, "least |∇u| of a strip in grey levels a pixel, in place of the rule's"),
    ("segment_tolerance", float, "how far a curve may stray from its segment (1)"),
    ("segment_min_length", float, "least length of a segment (8)"),
)


class UsageError(ValueError):
    pass


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break with the next new flag.
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # Also -1e-6.

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="fem-strips",
        description="Find edges and line segments by variational strips. Runs under mpiexec too.",
    )
    top.add_argument("--version", action="version", version=f"fem-strips {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    detect = command(
        "detect", "find the edges of images, the surfaces in scans, or a field's fronts"
    )
    detect.add_argument(
        "images", nargs="+", type=Path, metavar="IMAGE", help="a file, or a folder of images"
    )
    _add_run_flags(detect)
    _add_image_flags(detect)
    detect.add_argument(
        "--field", metavar="NAME", help="the files are XDMF or VTU: follow this field through time"
    )
    _add_volume_flags(detect)
    detect.add_argument(
        "--world",
        action="store_true",
        help="place meshes and surfaces by the size or the transform that the file states",
    )
    _add_run_flags(command("demo", "find the edges of a sample photograph"))
    command("info", "print the libraries that were found")
    return top


def _add_run_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("-o", "--output", type=Path, default=Path("out"), metavar="DIR", help="default: out")
    add(
        "--formats",
        type=_formats,
        nargs="+",
        action="extend",
        default=[],
        metavar="A,B",
        help=f"further files: {', '.join(FORMATS)}",
    )
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--traceback", action="store_true", help="show where an error arose")
    _add_mesh_flags(command)
    add = command.add_argument_group("the model, in pixels and grey levels 0 to 255").add_argument
    for name, kind, text in _MODEL_FLAGS:
        metavar = {str: "NAME", int: "N", float: "X"}[kind]
        add(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=text)
    add(
        "--level",
        type=_numbers,
        nargs="+",
        action="extend",
        metavar="A,B",
        help="the regions lie between these values of the data, and no search runs",
    )
    add("--petsc-options", default="", metavar="TEXT", help='as in "pc_type=hypre ksp_rtol=1e-8"')


def _add_mesh_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the mesh, in pixels or in a volume's units").add_argument
    add("--mesh-size", type=float, metavar="X", help="along the borders (6 pixels, or 3 voxels)")
    add("--max-size", type=float, metavar="X", help="that cells may grow to, away from the borders")
    add(
        "--only",
        type=_whole_numbers,
        nargs="+",
        action="extend",
        metavar="A,B",
        help="the phases to mesh, or the regions if there are no phases",
    )
    add("--drop-loose", action="store_true", help="keep only the largest piece")
    add("--periodic", action="store_true", help="match the nodes of an image's opposite sides")
    add("--split", action="store_true", help="cut an image's mesh open along cracks")


def _add_image_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the images").add_argument
    add("--value-range", type=float, nargs=2, metavar=("BLACK", "WHITE"), help="default: detected")
    add("--mask", type=Path, metavar="FILE", help="an image that is black where data are missing")
    add("--channel-axis", type=int, metavar="N", help="the axis of the channels in a 3-D array")
    add("--scale", type=float, metavar="X", help="work on a copy reduced by this factor, as 0.5")
    add("--no-repair", action="store_true", help="keep an image's faults, and search labels too")
    add = command.add_argument_group("long runs").add_argument
    add("--skip-existing", action="store_true", help="skip what is done, with these options")
    add("--checkpoint", action="store_true", help="save after each solve or time step, and resume")
    add("--ignore-memory-limit", action="store_true", help="try what is estimated not to fit")


def _add_volume_flags(command: argparse.ArgumentParser) -> None:
    add, axes = command.add_argument_group("scans").add_argument, ("Z", "Y", "X")
    add("--volume", action="store_true", help="each file or folder is one scan in 3-D")
    add("--spacing", type=float, nargs=3, metavar=axes, help="of a volume (the file's, or 1)")
    add("--series", type=_series, metavar="N", help="which of several: a number from 0, or a name")
    add(
        "--shape",
        type=int,
        nargs=3,
        metavar=axes,
        help="the slices, rows and columns of a raw file",
    )
    add("--dtype", metavar="TYPE", help="of its values, as uint16, or '>i2' if big-endian")
    add("--offset", type=int, metavar="BYTES", help="of a header before them (0)")


def _series(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _formats(text: str) -> list[str]:
    names = [name.strip().lower() for name in text.split(",") if name.strip()]
    for name in names:
        if name not in FORMATS:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(FORMATS)}")
    return names


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number; put the inputs first"
        ) from None


def _whole_numbers(text: str) -> list[int]:
    numbers = _numbers(text)
    if not all(each.is_integer() for each in numbers):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return list(map(int, numbers))


def model_options(arguments: argparse.Namespace) -> Options:
    options: Any = {name: getattr(arguments, name) for name in Options.__annotations__}
    options["level"] = arguments.level and [*chain(*arguments.level)]
    unchecked: Options = options
    return unchecked


def petsc_options(text: str) -> dict[str, str | None]:
    """From "a=1 b", or from PETSc's own "-a 1 -b"."""
    options: dict[str, str | None] = {}
    awaiting = None
    for word in text.split():
        if awaiting and not re.match(r"-[a-z]|\w+=", word):
            options[awaiting], awaiting = word, None
            continue
        name, has_value, value = word.lstrip("-").partition("=")
        options[name] = value if has_value else None
        awaiting = name if word.startswith("-") and not has_value else None
    return options

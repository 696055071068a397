"""The commands and their flags, for argparse. `settings.py` checks the values.

This module must not import NumPy or MPI, so that `--help` answers at once.
"""

import argparse
import re
from itertools import zip_longest
from pathlib import Path
from typing import Any, NoReturn, get_args

from fem_strips import __version__
from fem_strips.cli.formats import FORMATS
from fem_strips.method.options import Feature


class UsageError(ValueError):
    """A command line that cannot be parsed."""


class _Parser(argparse.ArgumentParser):
    """A parser that raises its errors, so that one rank can report them for all."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break with the next new flag.
        super().__init__(allow_abbrev=False, **settings)
        # With its own pattern, argparse would take -1e-6 and -inf for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(words: list[str]) -> argparse.Namespace:
    """Parse a command line, or raise a `UsageError`."""
    # `--drop-loose` may be followed by an axis, which is one letter. argparse would also take an
    # input for one, so the flag is given an empty value unless an axis follows.
    spelled_out = []
    for word, following in zip_longest(words, words[1:], fillvalue=""):
        is_axis = len(following) == 1 and following.isalpha()
        spelled_out.append(f"{word}=" if word == "--drop-loose" and not is_axis else word)
    return parser().parse_args(spelled_out)


def parser() -> argparse.ArgumentParser:
    """Build the parser of the commands `detect`, `demo` and `info`."""
    top = _Parser(
        prog="fem-strips",
        description="Find edges and line segments by variational strips. Runs under mpiexec too.",
    )
    top.add_argument("--version", action="version", version=f"fem-strips {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    detect = add_command(
        "detect", "find the edges of images, the surfaces in scans, or a field's fronts"
    )
    detect.add_argument(
        "images", nargs="+", type=Path, metavar="IMAGE", help="a file, or a folder of images"
    )
    _add_output_flags(detect)
    _add_mesh_flags(detect)
    _add_model_flags(detect)
    _add_image_flags(detect)
    _add_long_run_flags(detect)
    detect.add_argument(
        "--field", metavar="NAME", help="the files are XDMF or VTU: follow this field through time"
    )
    detect.add_argument(
        "--track", action="store_true", help="number a field's regions alike in all its steps"
    )
    _add_volume_flags(detect)
    detect.add_argument(
        "--world",
        action="store_true",
        help="place meshes and surfaces by the size or the transform that the file states",
    )

    demo = add_command("demo", "find the edges of a sample photograph")
    _add_output_flags(demo)
    _add_mesh_flags(demo)
    _add_model_flags(demo)

    add_command("info", "print the libraries that were found")
    return top


def flag_of(name: str) -> str:
    """Spell the name of an option as a flag, as `--n-max` for `n_max`."""
    return "--" + name.replace("_", "-")


def _add_output_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("-o", "--output", type=Path, default=Path("out"), metavar="DIR", help="default: out")
    add(
        "--formats",
        type=_parse_formats,
        nargs="+",
        action="extend",
        default=[],
        metavar="A,B",
        help=f"further files: {', '.join(FORMATS)}",
    )
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--traceback", action="store_true", help="show where an error arose")


def _add_mesh_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the mesh, in pixels or in a volume's units").add_argument
    add(
        "--mesh-size",
        type=_parse_size,
        metavar="X",
        help="along the borders (6 pixels, or 3 voxels), or for each phase, as 1=6,2=2",
    )
    add("--max-size", type=float, metavar="X", help="that cells may grow to, away from the borders")
    add(
        "--only",
        type=_parse_whole_numbers,
        nargs="+",
        action="extend",
        metavar="A,B",
        help="the phases to mesh, or the regions if there are no phases",
    )
    add(
        "--only-labels",
        type=_parse_whole_numbers,
        nargs="+",
        action="extend",
        metavar="A,B",
        help="the same by the data's own values, if those are labels",
    )
    add(
        "--min-region",
        type=float,
        metavar="N",
        help="regions of fewer pixels or voxels first join a neighbour",
    )
    add(
        "--drop-loose",
        type=lambda axis: axis or True,  # `parse` makes it empty if there is none.
        nargs="?",
        default=False,
        metavar="AXIS",
        help="keep only the largest piece, or each that joins the two sides across x, y or z",
    )
    add("--periodic", action="store_true", help="match the nodes of opposite sides")
    add("--split", action="store_true", help="cut an image's mesh open along cracks")


def _add_model_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the model, in pixels and grey levels 0 to 255").add_argument

    def add_word(flag: str, text: str) -> None:
        add(flag, metavar="NAME", help=text)

    def add_number(flag: str, text: str) -> None:
        add(flag, type=float, metavar="X", help=text)

    other_features = ", ".join(feature for feature in get_args(Feature) if feature != "edges")
    add_word("--method", "refined (default), or as published: algorithm1, algorithm2, balls")
    add_word("--feature", f"edges (default, but for labels or a scan of phases), {other_features}")
    add_number(
        "--coarseness",
        "of phases, scribbles, grains, a network or particles: 2 is coarser, 0.5 finer (1)",
    )
    add_number("--alpha", "smoothing, which reaches about √α pixels (8; refined: from the noise)")
    add_number("--beta", "price of an edge for each pixel of length (150; refined: from the image)")
    add_number("--epsilon", "half the length of a strip (3)")
    add_number("--delta", "least distance between parallel strips (2ε/3)")
    add_number("--kappa", "diffusivity on strips, between 0 and 1 (0.01)")
    add_number("--width", "width of a strip (the cells that its centre line crosses)")
    add(
        "--n-max",
        type=int,
        metavar="N",
        help="strips between two solves, until none is left (a schedule of few solves)",
    )
    add_word("--rule", "how β gives a threshold: finite (default), or the paper's asymptotic")
    add_number(
        "--threshold", "least |∇u| of a strip in grey levels a pixel, in place of the rule's"
    )
    add_number("--segment-tolerance", "how far a curve may stray from its segment (1)")
    add_number("--segment-min-length", "least length of a segment (8)")
    add(
        "--phases",
        type=_parse_phases,
        metavar="N",
        help="find so many materials by their grey or colour, or with auto as many as there are",
    )
    add(
        "--scribbles",
        type=Path,
        metavar="FILE",
        help="strokes on the first input, from which the phases of all inputs are learned",
    )
    add(
        "--level",
        type=_parse_numbers,
        nargs="+",
        action="extend",
        metavar="A,B",
        help="the regions lie between these values of the data, and no search runs",
    )
    add("--petsc-options", default="", metavar="TEXT", help='as in "pc_type=hypre ksp_rtol=1e-8"')


def _add_image_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the images").add_argument
    add("--value-range", type=float, nargs=2, metavar=("BLACK", "WHITE"), help="default: detected")
    add("--mask", type=Path, metavar="FILE", help="an image that is black where data are missing")
    add("--weight", type=Path, metavar="FILE", help="one that is darker where data count less")
    add("--channel-axis", type=int, metavar="N", help="the axis of the channels in a 3-D array")
    add("--scale", type=float, metavar="X", help="work on a copy reduced by this factor, as 0.5")
    add("--no-repair", action="store_true", help="keep an image's faults, and search labels too")


def _add_long_run_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("long runs").add_argument
    add("--skip-existing", action="store_true", help="skip what is done, with these options")
    add("--checkpoint", action="store_true", help="save after each solve or time step, and resume")
    add("--ignore-memory-limit", action="store_true", help="try what is estimated not to fit")


def _add_volume_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("scans").add_argument
    axes = ("Z", "Y", "X")
    add("--volume", action="store_true", help="each file or folder is one scan in 3-D")
    add("--spacing", type=float, nargs=3, metavar=axes, help="of a volume (the file's, or 1)")
    add(
        "--series",
        type=_parse_number_or_name,
        metavar="N",
        help="which of several: a number from 0, a name, or an index",
    )
    add(
        "--shape",
        type=int,
        nargs=3,
        metavar=axes,
        help="the slices, rows and columns of a raw file",
    )
    add("--dtype", metavar="TYPE", help="of its values, as uint16, or '>i2' if big-endian")
    add("--offset", type=int, metavar="BYTES", help="of a header before them (0)")


def _parse_number_or_name(word: str) -> int | str:
    return int(word) if word.isdecimal() else word


def _parse_size(word: str) -> float | dict[int, float]:
    try:
        if "=" not in word:
            return float(word)
        pairs = [entry.split("=") for entry in word.split(",")]
        sizes = {int(phase): float(size) for phase, size in pairs}
    except ValueError:
        message = f"{word!r} is neither a number, nor sizes for phases such as 1=6,2=2"
        raise argparse.ArgumentTypeError(message) from None
    if len(sizes) < len(pairs):
        raise argparse.ArgumentTypeError(f"{word!r} names a phase twice")
    return sizes


def _parse_phases(word: str) -> int | str:
    if word == "auto":
        return word
    try:
        return int(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is neither a whole number nor auto") from None


# Each function below parses one word, whose values are separated by commas. A flag can take several
# such words, and so holds a list of lists.


def _parse_formats(word: str) -> list[str]:
    names = [name.strip().lower() for name in word.split(",") if name.strip()]
    for name in names:
        if name not in FORMATS:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(FORMATS)}")
    return names


def _parse_numbers(word: str) -> list[float]:
    try:
        return [float(number) for number in word.split(",")]
    except ValueError:
        # The flag takes any number of words, and so also an input that follows it.
        message = f"{word!r} is not a number; put the inputs first"
        raise argparse.ArgumentTypeError(message) from None


def _parse_whole_numbers(word: str) -> list[int]:
    numbers = _parse_numbers(word)
    if not all(number.is_integer() for number in numbers):
        raise argparse.ArgumentTypeError(f"{word!r} is not a whole number")
    return [int(number) for number in numbers]

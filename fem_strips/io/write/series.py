"""Time series for ParaView: an index, and a folder beside it with the files of each step.

A step is whole before the index names it, so a kill loses at most that step.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, ParseError, SubElement, indent, parse

from mpi4py import MPI

from fem_strips.io.atomic import replacing
from fem_strips.io.write.xdmf import escaped
from fem_strips.runtime.mpi.failures import on_root

MARK = "fem_strips_series"


def add_step(comm: MPI.Comm, index: Path, time: float, write: Callable[[Path], None]) -> None:
    """To a .xdmf or .pvd series. Steps at or after `time` go, as after a restart. Collective.

    `write` makes the step's .xdmf or .vtp file.
    """
    is_xdmf = index.suffix.lower() == ".xdmf"
    folder = _file_of(index, 0).parent
    steps: list[Element] = []

    def prepare() -> Path:
        folder.mkdir(exist_ok=True)
        old = _steps(index)
        steps.extend(step for step in old if _time(step) < time)
        if len(steps) < len(old):
            _write_index(index, steps, is_xdmf)
            for file in folder.iterdir():
                if file.stem.isdecimal() and len(steps) <= int(file.stem) < len(old):
                    file.unlink()
        return _file_of(index, len(steps))

    def finish() -> None:
        if is_xdmf:
            step = next(parse(file).iter("Grid"))
            next(step.iter("Time")).set("Value", repr(time))
            for item in step.iter("DataItem"):
                item.text = f"./{folder.name}/{(item.text or '').removeprefix('./')}"
        else:
            step = Element(
                "DataSet", timestep=repr(time), part="0", file=f"{folder.name}/{file.name}"
            )
        _write_index(index, [*steps, step], is_xdmf)

    write(file := on_root(comm, prepare))
    on_root(comm, finish)


def times_of(index: Path) -> list[float]:
    """Those of the steps whose files are still there."""
    return [_time(step) for k, step in enumerate(_steps(index)) if _file_of(index, k).exists()]


def _file_of(index: Path, step: int) -> Path:
    folder, suffix = ("steps", "xdmf") if index.suffix.lower() == ".xdmf" else ("curves", "vtp")
    return index.with_name(f"{escaped(index.stem, ':%')}.{folder}") / f"{step:06}.{suffix}"


def _steps(index: Path) -> list[Element]:
    """None, unless the file is a series of ours."""
    with suppress(FileNotFoundError, ParseError):
        for collection in parse(index).iterfind(f".//*[@Name='{MARK}']"):
            return list(collection)
    return []


def _time(step: Element) -> float:
    return float(step.get("timestep") or next(step.iter("Time")).attrib["Value"])


def _write_index(index: Path, steps: list[Element], is_xdmf: bool) -> None:
    if is_xdmf:
        root, kind = Element("Xdmf", Version="3.0"), {"CollectionType": "Temporal"}
        parent = SubElement(
            SubElement(root, "Domain"), "Grid", kind, Name=MARK, GridType="Collection"
        )
    else:
        root = Element("VTKFile", type="Collection", version="1.0")
        parent = SubElement(root, "Collection", Name=MARK)
    parent.extend(steps)
    indent(root)
    with replacing(index) as temporary:
        ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)

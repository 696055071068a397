"""Writes time series for ParaView: an index, and a folder beside it with the files of each step.

The index is a .xdmf file for fields, or a .pvd file for curves and surfaces. A step is whole before
the index names it, so a kill loses at most that step.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, ParseError, SubElement, indent, parse

from mpi4py import MPI

from fem_strips.io.atomic import replacing
from fem_strips.io.write.text import percent_encoded
from fem_strips.runtime.mpi.failures import on_root

# The name of the collection in an index, by which a series of ours is told from any other file.
_COLLECTION_NAME = "fem_strips_series"


def add_step(comm: MPI.Comm, index: Path, time: float, write: Callable[[Path], None]) -> None:
    """Add a step to a series, in place of any at or after `time`, as for a restart. Collective.

    Args:
        comm: The communicator.
        index: The .xdmf or .pvd file of the series, which need not exist yet.
        time: The time of the step.
        write: Writes the step's .xdmf or .vtp file at the path that it is given. It is collective.
    """
    series = _Series(index)
    file = on_root(comm, lambda: series.prepare_step(time))
    try:
        write(file)
        on_root(comm, lambda: series.add_to_index(file, time))
    except OSError:
        on_root(comm, lambda: series.remove_files(file))
        raise


def remove_series(index: Path) -> None:
    """Delete an index with the files of its steps."""
    series = _Series(index)
    step_count = len(series.steps())
    index.unlink(missing_ok=True)
    for number in range(step_count):
        series.remove_files(series.file_of(number))


def times_of(index: Path) -> list[float]:
    """List the times of those steps of a series whose files are still there."""
    series = _Series(index)
    numbered_steps = enumerate(series.steps())
    return [_time_of(step) for number, step in numbered_steps if series.file_of(number).exists()]


class _Series:
    """The files of a series on the disk. Only one rank may change them."""

    def __init__(self, index: Path) -> None:
        self._index = index
        self._is_xdmf = index.suffix.lower() == ".xdmf"
        folder_ending = ".steps" if self._is_xdmf else ".curves"
        self._folder = index.with_name(percent_encoded(index.stem, ":%") + folder_ending)

    def file_of(self, number: int) -> Path:
        """Return the path of the .xdmf or .vtp file of a step."""
        suffix = ".xdmf" if self._is_xdmf else ".vtp"
        return self._folder / f"{number:06}{suffix}"

    def steps(self) -> list[Element]:
        """Read the entries of the index. There are none unless the file is a series of ours."""
        with suppress(FileNotFoundError, ParseError):
            collection = parse(self._index).find(f".//*[@Name='{_COLLECTION_NAME}']")
            if collection is not None:
                return list(collection)
        return []

    def prepare_step(self, time: float) -> Path:
        """Drop the steps at or after `time`, and return the path for the next step's file."""
        old_steps = self.steps()
        kept_steps = [step for step in old_steps if _time_of(step) < time]
        if len(kept_steps) < len(old_steps):
            self._write_index(kept_steps)
        for number in range(len(kept_steps), len(old_steps)):
            self.remove_files(self.file_of(number))
        self._folder.mkdir(exist_ok=True)
        return self.file_of(len(kept_steps))

    def add_to_index(self, file: Path, time: float) -> None:
        """Append the step that has been written to `file`."""
        if self._is_xdmf:
            step = self._grid_of(file, time)
        else:
            reference = f"{self._folder.name}/{file.name}"
            step = Element("DataSet", timestep=repr(time), part="0", file=reference)
        self._write_index([*self.steps(), step])

    def remove_files(self, file: Path) -> None:
        """Delete the `file` of a step with its HDF5 file, and the folder if that is then empty."""
        file.unlink(missing_ok=True)
        file.with_suffix(".h5").unlink(missing_ok=True)
        with suppress(OSError):
            self._folder.rmdir()

    def _grid_of(self, file: Path, time: float) -> Element:
        """Read the grid of a step's XDMF file, and make its references start from the index."""
        grid = next(parse(file).iter("Grid"))
        next(grid.iter("Time")).set("Value", repr(time))
        for item in grid.iter("DataItem"):
            reference = (item.text or "").removeprefix("./")
            item.text = f"./{self._folder.name}/{reference}"
        return grid

    def _write_index(self, steps: list[Element]) -> None:
        if self._is_xdmf:
            root = Element("Xdmf", Version="3.0")
            domain = SubElement(root, "Domain")
            collection = SubElement(
                domain, "Grid", CollectionType="Temporal", GridType="Collection"
            )
        else:
            root = Element("VTKFile", type="Collection", version="1.0")
            collection = SubElement(root, "Collection")
        collection.set("Name", _COLLECTION_NAME)
        collection.extend(steps)
        indent(root)
        with replacing(self._index) as temporary:
            ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _time_of(step: Element) -> float:
    """Return the time of an entry in a .pvd or a .xdmf index."""
    return float(step.get("timestep") or next(step.iter("Time")).attrib["Value"])

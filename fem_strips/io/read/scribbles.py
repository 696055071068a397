"""The reading of the strokes that a user has drawn on an image or a volume."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_strips.grid.masks import AlignedLayer, align
from fem_strips.grid.source import Source
from fem_strips.grid.stroke_colours import HOW_TO_SAVE
from fem_strips.grid.strokes import Strokes, read_numbered_strokes, read_painted_strokes
from fem_strips.io.read.source import open_beside
from fem_strips.runtime.mpi.failures import entered_together, failing_together
from fem_strips.runtime.mpi.partition import GridPartition

if TYPE_CHECKING:
    from mpi4py import MPI

# What messages call the strokes.
NAME = "layer of scribbles"


def read_strokes(comm: "MPI.Comm", scribbles: Any, data: Source) -> Strokes:
    """Read the strokes on this rank's block of the `data`, from an array or a file. Collective.

    Raises:
        ValueError: On every rank, if they do not fit the data, or are no numbers or colours.
    """
    with failing_together(comm):
        _require_strokes(scribbles)
    partition = GridPartition.of(data.layout.size, comm.size)
    with entered_together(comm, _opened_on(data, scribbles)) as aligned:
        drawing = aligned.source
        is_picture = isinstance(scribbles, str | os.PathLike) or hasattr(scribbles, "getbands")
        has_colours = drawing.layout.channels > 1 or drawing.layout.has_alpha
        if has_colours or (is_picture and not data.layout.is_volume):
            strokes = read_painted_strokes(comm, drawing, partition)
        else:
            strokes = read_numbered_strokes(comm, drawing, partition)
    return strokes._replace(warnings=tuple(aligned.warnings))


def _require_strokes(scribbles: Any) -> None:
    """Raise a ValueError for what is easily mistaken for strokes, but cannot serve as such."""
    suffix = Path(scribbles).suffix.lower() if isinstance(scribbles, str | os.PathLike) else None
    if suffix in (".jpg", ".jpeg"):
        raise ValueError(f"a JPEG does not keep the values of scribbles exactly; {HOW_TO_SAVE}")
    if suffix == ".npz" or hasattr(scribbles, "classifier"):
        raise ValueError("to use what an earlier result has learned, pass its classifier")


@contextmanager
def _opened_on(data: Source, scribbles: Any) -> Iterator[AlignedLayer]:
    """Open the scribbles, and align them with the data."""
    with open_beside(scribbles, NAME, dimension=len(data.layout.size)) as drawing:
        yield align(drawing, data, NAME)

"""The volumes in an array of any number of axes, and the user's choice among them.

A volume is picked by an index as in NumPy, such as [2, :, :, :]. Its colons stand for the axes in
space. An array with only two of those holds pictures, which are opened as volumes of one slice.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.io.read.scans.axes import AxisKind, possible_space_axes
from fem_strips.io.read.scans.scan import scan_source, with_assumption
from fem_strips.io.read.scans.series import (
    HOW_TO_NAME_SLICES,
    SeriesChoice,
    VolumeInFile,
    open_chosen,
)
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.boxes import format_shape

type Index = tuple[slice | int, ...]

WHOLE = slice(None)
# An array that would hold more volumes than this is refused, since its header is likely damaged.
MAX_VOLUME_COUNT = 1 << 16
# If a file does not say which axes lie in space, a last one that is at most so long is offered as
# that of the channels.
MAX_CHANNELS = 4
_NAME_AND_INDEX = re.compile(r"(?P<name>.*)\[(?P<index> *(:|\d+) *(, *(:|\d+) *)*)\]")


@dataclass(frozen=True)
class Values:
    """The numbers of an array in a file, which are read only on demand.

    Attributes:
        shape: The lengths of the axes, of which the last runs fastest.
        dtype: The type in which they are stored.
        read: Returns the values at an index that has an entry for each axis.
        decode_bytes: The memory that a read takes, beside any chunks and what it returns.
        chunks: The shape of the blocks that can only be decoded whole, if there are such.
        warnings: Warnings for the user, which apply to every volume among them.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Index], Array]
    decode_bytes: int = 0
    chunks: tuple[int, ...] | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class StoredArray:
    """An array in a file, with all that the file states about it.

    Attributes:
        path: The file or the folder that the user has named.
        values: Its numbers.
        kinds: The kind of each axis.
        describe: Given one of its volumes and the axes that this spans, adds lengths and a place.
        name: Its name, if the file may hold several.
    """

    path: Path
    values: Values
    kinds: Sequence[AxisKind]
    describe: Callable[[Source, list[int]], Source] = lambda scan, axes: scan
    name: str = ""

    @property
    def is_ambiguous(self) -> bool:
        """Whether more than three axes may lie in space."""
        return len(possible_space_axes(self.values.shape, self.kinds)) > 3

    @property
    def space_axes(self) -> list[int]:
        """The axes that the volumes span. If the array is ambiguous, those of the usual layouts."""
        axes = possible_space_axes(self.values.shape, self.kinds)
        ends_in_channels = self.is_ambiguous and self.values.shape[axes[-1]] <= MAX_CHANNELS
        return axes[-4:-1] if ends_in_channels else axes[-3:]

    @property
    def has_slices(self) -> bool:
        """Whether it holds volumes of several slices, and not only pictures."""
        axes = self.space_axes
        return len(axes) == 3 and self.values.shape[axes[0]] > 1

    def volumes(self) -> list[VolumeInFile]:
        """List a volume for each place along the axes other than the `space_axes`."""
        shape = self.values.shape
        space_axes = self.space_axes
        counts = [1 if axis in space_axes else length for axis, length in enumerate(shape)]
        volume_count = math.prod(counts)
        if volume_count > MAX_VOLUME_COUNT or len(space_axes) < 2:
            raise ValueError(f"a volume has 3 axes, but this has the shape {shape}")

        volumes = []
        for place in np.ndindex(*counts):
            index = tuple(WHOLE if axis in space_axes else k for axis, k in enumerate(place))
            title = self.name if volume_count == 1 else self.spelled(index)
            words = f"{title} of {format_shape(shape)}".strip()
            volumes.append(VolumeInFile(words, partial(self._open_listed, index), self.name))
        return volumes

    def spelled(self, index: Index) -> str:
        """Write an index as the option `series` takes it, such as "data[2, :, :, :]"."""
        entries = [":" if entry == WHOLE else str(entry) for entry in index]
        return f"{self.name}[{', '.join(entries)}]"

    def holds_volume_at(self, index: Index) -> bool:
        """Tell whether an index lies within the array, and spans three axes that may be space."""
        shape = self.values.shape
        if len(index) != len(shape) or index.count(WHOLE) != 3:
            return False
        possible = possible_space_axes(shape, self.kinds)
        return all(
            axis in possible if isinstance(entry, slice) else entry < shape[axis]
            for axis, entry in enumerate(index)
        )

    def open(self, index: Index) -> Source:
        """Open the volume or the picture at an index, with its lengths and its place."""
        values = self.values
        if values.dtype.kind not in "biuf":
            raise ValueError(f"a volume holds real numbers, not {values.dtype}")
        axes = [axis for axis, entry in enumerate(index) if entry == WHOLE]
        shape = [values.shape[axis] for axis in axes]

        def read_box(*box: slice) -> Array:
            sides = dict(zip(axes, box, strict=True))
            return values.read(tuple(sides.get(axis, entry) for axis, entry in enumerate(index)))

        def read_picture(slices: slice, rows: slice, columns: slice) -> Array:
            return read_box(rows, columns)[None][slices]

        window: Callable[..., Array] = read_box
        if len(axes) == 2:
            shape.insert(0, 1)
            window = read_picture
        elif values.chunks and values.chunks[axes[0]] > 1:
            window = _in_slabs(read_box, depth=values.chunks[axes[0]])

        decode_bytes = values.decode_bytes
        if values.chunks:  # A chunk is held once as it is stored, and once decoded.
            decode_bytes += 2 * math.prod(values.chunks) * values.dtype.itemsize
        scan = scan_source(self.path, shape, window, decode_bytes)
        return self.describe(scan.with_warnings(*values.warnings), axes)

    def _open_listed(self, index: Index) -> Source:
        """Open one of the `volumes`. Its number alone does not tell that the user saw its axes."""
        scan = self.open(index)
        if not self.is_ambiguous:
            return scan
        spelled = self.spelled(index)
        return with_assumption(
            scan,
            f"it does not say which axes of {format_shape(self.values.shape)} lie in space, and "
            f"{spelled} is read; give that index or another as the series",
        )


def open_among(arrays: Sequence[StoredArray], series: SeriesChoice) -> Source:
    """Open the volume that `series` chooses: by its number, its array's name, or name and index.

    Raises:
        UndescribedError: With a list to choose from, if `series` fits none or several.
    """
    by_name = {array.name: array for array in arrays}
    name, index = name_and_index(series)
    if index is not None and name in by_name and by_name[name].holds_volume_at(index):
        return by_name[name].open(index)

    volumes = [volume for array in arrays for volume in array.volumes()]
    if len(volumes) > 1 and not any(array.has_slices for array in arrays):
        raise ValueError(
            f"it has {len(volumes)} separate pictures, such as times or channels, and no slices; "
            f"{HOW_TO_NAME_SLICES}"
        )
    fitting = [array for array in arrays if name in (None, array.name)]
    return open_chosen(volumes, series, they=_in_words(fitting))


def _in_words(arrays: Sequence[StoredArray]) -> str:
    """Say what these arrays hold, and so why a choice is needed."""
    for array in arrays:
        if array.is_ambiguous:
            return (
                f"an array of {format_shape(array.values.shape)}, and does not say which axes lie "
                "in space (any index with three colons, written as below, may be the series)"
            )
    count = sum(len(array.volumes()) for array in arrays)
    return f"{count} volumes of 3 axes"


def name_and_index(series: SeriesChoice) -> tuple[str | None, Index | None]:
    """Split a choice such as "data[:, 1, :, :]". It may lack the index, and a number lacks both."""
    if not isinstance(series, str):
        return None, None
    match = _NAME_AND_INDEX.fullmatch(series)
    if match is None:
        return series.strip("/"), None
    index = tuple(WHOLE if ":" in entry else int(entry) for entry in match["index"].split(","))
    return match["name"].strip("/"), index


def lost_chunk_warnings(
    shape: Sequence[int], chunks: Sequence[int], stored_count: int, fill_value: object
) -> tuple[str, ...]:
    """Warn if an array has fewer chunks than cover it. A writer may have left blank ones out."""
    count = math.prod(math.ceil(length / side) for length, side in zip(shape, chunks, strict=True))
    if stored_count >= count:
        return ()
    lost = f"{count - stored_count} of its {count} chunks"
    return (f"{lost} are blank or missing, and are read as {fill_value}",)


def _in_slabs(window: Callable[..., Array], depth: int) -> Callable[..., Array]:
    """Read whole slabs of `depth` slices and keep the last, so that a chunk is decoded once."""

    @lru_cache(maxsize=1)
    def slab_from(first: int, rows: slice, columns: slice) -> Array:
        return window(slice(first, first + depth), rows, columns)

    def read(slices: slice, rows: slice, columns: slice) -> Array:
        if slices.stop <= slices.start:
            return window(slices, rows, columns)
        parts = []
        for first in range(slices.start // depth * depth, slices.stop, depth):
            wanted = slice(max(slices.start - first, 0), slices.stop - first)
            parts.append(slab_from(first, rows, columns)[wanted])
        return np.concatenate(parts)

    return read

"""The choice among the volumes of one file: its series, data sets, channels and times."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.io.read.image_file import UndescribedError
from fem_strips.io.read.scans.scan import in_slabs, require_real, scan_source
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.boxes import format_shape

type SeriesChoice = int | str | None

MOST_LISTED = 12
MOST_CHANNELS = 4
HOW_TO_CHOOSE = "with series= or --series"


class VolumeInFile(NamedTuple):
    """A volume that a file holds."""

    words: str  # Enough to tell it from the others, and nothing that tells of a patient.
    open: Callable[[], Source]
    name: str | None = None


def open_chosen(
    held: Sequence[VolumeInFile], series: SeriesChoice, they: str | None = None
) -> Source:
    """By its number or its name. `they` says what there is, if a choice is lacking."""
    if not held:
        raise ValueError("it holds no volume")
    if isinstance(series, str):
        numbers = [k for k, each in enumerate(held) if each.name == series.strip("/")]
    else:
        numbers = [k for k in range(len(held)) if series in (None, k)]
    if len(numbers) == 1:
        return held[numbers[0]].open()
    listed = [f"{k}: {held[k].words}" for k in numbers or range(len(held))]
    listed[MOST_LISTED:] = [f"and {len(listed) - MOST_LISTED} more"] * (len(listed) > MOST_LISTED)
    fault = f"it has {they or f'{len(numbers)} volumes'}"
    if not numbers:
        fault = f"it has no series {series!r}"
    raise UndescribedError(f"{fault}; choose one of these {HOW_TO_CHOOSE} ({'; '.join(listed)})")


class StoredArray(NamedTuple):
    """An array of any number of axes in a file."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[slice | int, ...]], Array]
    decode_bytes: int = 0
    chunks: tuple[int, ...] | None = None
    reader_warnings: tuple[str, ...] = ()

    def with_chunks(self, stored: int, sides: Sequence[int], fill: object) -> "StoredArray":
        """Writers may leave blank chunks out, so one that is lost can only be warned of."""
        count = math.prod(-(-n // side) for n, side in zip(self.shape, sides, strict=True))
        words = (
            f"{count - stored} of its {count} chunks are blank or missing, and are read as {fill}"
        )
        return self._replace(reader_warnings=(words,) * (stored < count))

    @property
    def long_axes(self) -> list[int]:
        """Those in space, unless the file says otherwise: the last three but for channels."""
        axes = [axis for axis, length in enumerate(self.shape) if length > 1]
        ends_in_channels = len(axes) > 3 and self.shape[axes[-1]] <= MOST_CHANNELS
        return axes[-4:-1] if ends_in_channels else axes[-3:]

    def volumes(
        self, in_space: Sequence[int], finish: Callable[[Source], Source], name: str | None = None
    ) -> list[VolumeInFile]:
        """One for each index of the axes that are not `in_space`."""
        others = [1 if axis in in_space else n for axis, n in enumerate(self.shape)]
        if math.prod(others) > 1 << 16:
            raise ValueError(f"a volume has 3 axes, but this has the shape {self.shape}")

        def opened(index: tuple[int, ...]) -> Source:
            return finish(self._volume(in_space, index))

        held = []
        for index in np.ndindex(*others):
            part = ", ".join(":" if axis in in_space else str(k) for axis, k in enumerate(index))
            words = (
                f"{name or ''}{f'[{part}]' * (math.prod(others) > 1)} of {format_shape(self.shape)}"
            )
            held.append(VolumeInFile(words.strip(), partial(opened, index), name))
        return held

    def _volume(self, in_space: Sequence[int], index: tuple[int, ...]) -> Source:
        require_real(self.dtype)
        if len(in_space) not in (2, 3):
            raise ValueError(f"a volume has 3 axes, but this has the shape {self.shape}")
        is_flat = len(in_space) == 2

        def window(*box: slice) -> Array:
            parts = dict(zip(in_space, box[is_flat:], strict=True))
            values = self.read(tuple(parts.get(axis, k) for axis, k in enumerate(index)))
            return np.asarray(values)[None][box[0]] if is_flat else np.asarray(values)

        shape, chunks = [1] * is_flat + [self.shape[axis] for axis in in_space], self.chunks
        depth = chunks[in_space[0]] if chunks and not is_flat else 1
        needed = self.decode_bytes + (2 * math.prod(chunks) * self.dtype.itemsize if chunks else 0)
        return scan_source(self.path, shape, in_slabs(window, depth), needed).with_warnings(
            *self.reader_warnings
        )

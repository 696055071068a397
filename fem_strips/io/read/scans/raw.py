"""Values that follow one another in a file, with nothing between them."""

import math
import re
from collections.abc import Callable
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.io.read.scans.series import StoredArray
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.boxes import format_shape

A_LINE_END = 2
AT_THE_END = -1  # As an offset: whatever comes before the values is a header.


class Raw(NamedTuple):
    """What a user says of a file that does not describe itself."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int

    @classmethod
    def of(cls, shape: Any, dtype: Any, offset: Any) -> "Raw | None":
        if shape is None and dtype is None and offset is None:
            return None
        if shape is None or dtype is None:
            raise ValueError("a raw file needs both its shape and its dtype")
        lengths = list(shape) if np.iterable(shape) else []
        if len(lengths) != 3 or not all(isinstance(n, Integral) and int(n) > 0 for n in lengths):
            raise ValueError(
                f"shape must be the numbers of slices, rows and columns, not {shape!r}"
            )
        if not isinstance(offset := offset or 0, Integral) or offset < 0:
            raise ValueError(f"offset must be a number of bytes, not {offset!r}")
        try:
            if (kind := np.dtype(dtype)).kind in "biuf":
                return cls(tuple(map(int, lengths)), kind, int(offset))
        except (TypeError, ValueError, SyntaxError):
            pass
        raise ValueError(
            f"dtype must be one of NumPy's for real numbers, as uint16 or '>i2', not {dtype!r}"
        )


def open_raw(path: Path, raw: Raw) -> Source:
    """A file that is too long is refused too, since a wrong shape would give a sheared volume."""
    needed, size = math.prod(raw.shape) * raw.dtype.itemsize + raw.offset, path.stat().st_size
    if size != needed:
        header = f", or skip a header with offset={size - needed + raw.offset}" * (size > needed)
        raise ValueError(
            f"it has {size} bytes, but {format_shape(raw.shape)} values of {raw.dtype} take "
            f"{needed}{' with the offset' * bool(raw.offset)}; "
            f"check the shape and the dtype{header}"
        )
    return mapped(path, path, *raw).volumes(range(3), lambda scan: scan)[0].open()


def require_one_part(named: str) -> None:
    """NRRD and MetaImage name several files alike: by a list or by a pattern."""
    if re.match(r"LIST\b|\S*%\d*d\S* ", named):
        raise ValueError("its values are spread over several files, which is not supported")


def require_part(part: Path) -> None:
    if not part.is_file():
        raise ValueError(f"its part {part.name} is missing")


def require_length(part: Path, size: int, needed: int) -> None:
    if size < needed:
        raise ValueError(f"{part.name} is truncated: it has {size} of {needed} bytes")


def mapped(
    path: Path, part: Path, shape: tuple[int, ...], dtype: np.dtype[Any], offset: int
) -> StoredArray:
    """The values in `part`, of which `path` has the header. Only what is asked for is read."""
    needed = math.prod(shape) * dtype.itemsize

    def memory_map() -> Array:
        require_length(part, size := part.stat().st_size, needed + max(offset, 0))
        return np.memmap(part, dtype, "r", size - needed if offset == AT_THE_END else offset, shape)

    stored = on_first_use(path, part, shape, dtype, memory_map, copies=0)
    if offset == AT_THE_END or (spare := part.stat().st_size - needed - offset) <= A_LINE_END:
        return stored
    longer = f"{part.name} has {spare} bytes more than the header says; check its shape and type"
    return stored._replace(reader_warnings=(longer,))


def on_first_use(
    path: Path,
    part: Path,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    load: Callable[[], Array],
    copies: int = 3,
) -> StoredArray:
    """Not at opening, so that a header can be refused first. `load` takes memory for `copies`."""
    require_part(part)
    whole, needed = cache(load), copies * math.prod(shape) * dtype.itemsize
    return StoredArray(path, shape, dtype, lambda index: whole()[index], needed)

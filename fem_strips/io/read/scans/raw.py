"""Raw files, which hold values one after another. The user must say what a header would."""

import math
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.io.read.scans.parts import mapped_values
from fem_strips.io.read.scans.scan import scan_source
from fem_strips.runtime.arrays.boxes import format_shape


class Raw(NamedTuple):
    """What a user says of a file that does not describe itself."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int  # The number of bytes before the values.

    @classmethod
    def of(cls, shape: Any, dtype: Any, offset: Any) -> "Raw | None":
        """Check the user's three options. Return None if none of them is given."""
        if shape is None and dtype is None and offset is None:
            return None
        if shape is None or dtype is None:
            raise ValueError("a raw file needs both its shape and its dtype")
        offset = offset or 0
        if not isinstance(offset, Integral) or offset < 0:
            raise ValueError(f"offset must be a number of bytes, not {offset!r}")
        return cls(_checked_shape(shape), _checked_dtype(dtype), int(offset))


def _checked_shape(shape: Any) -> tuple[int, ...]:
    lengths = list(shape) if np.iterable(shape) else []
    are_counts = (isinstance(length, Integral) and int(length) > 0 for length in lengths)
    if len(lengths) != 3 or not all(are_counts):
        raise ValueError(f"shape must be the numbers of slices, rows and columns, not {shape!r}")
    return tuple(map(int, lengths))


def _checked_dtype(dtype: Any) -> np.dtype[Any]:
    with suppress(TypeError, ValueError, SyntaxError):
        parsed: np.dtype[Any] = np.dtype(dtype)
        if parsed.kind in "biuf":
            return parsed
    raise ValueError(
        f"dtype must be one of NumPy's for real numbers, as uint16 or '>i2', not {dtype!r}"
    )


def open_raw(path: Path, raw: Raw) -> Source:
    """Open a raw file. It must have exactly the right size, since a wrong shape would garble it."""
    size = path.stat().st_size
    value_bytes = math.prod(raw.shape) * raw.dtype.itemsize
    needed = raw.offset + value_bytes
    if size != needed:
        message = f"it has {size} bytes, but {format_shape(raw.shape)} values of {raw.dtype} "
        message += f"take {needed} with the offset" if raw.offset else f"take {needed}"
        message += "; check the shape and the dtype"
        if size > needed:
            message += f", or skip a header with offset={size - value_bytes}"
        raise ValueError(message)
    values = mapped_values(path, raw.shape, raw.dtype, raw.offset)
    return scan_source(path, raw.shape, lambda *box: values.read(box))

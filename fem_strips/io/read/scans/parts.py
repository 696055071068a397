"""The values in a part of a scan, which is the file that has its header, or one beside that."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.io.read.scans.stored_array import Values
from fem_strips.runtime.arrays import Array

# As an offset, this says that the values end where the file does.
AT_THE_END = -1
# So many bytes may follow the values without a warning, since some programs end a line there.
MAX_SPARE_BYTES = 2
# Decoding a compressed part takes about so many times the memory of its values.
COPIES_TO_DECODE = 3


def require_one_part(named: str) -> None:
    """Refuse a list or a pattern of files, which NRRD and MetaImage write alike."""
    if re.match(r"LIST\b|\S*%\d*d\S* ", named):
        raise ValueError("its values are spread over several files, which is not supported")


def require_part(part: Path) -> None:
    """Raise a ValueError unless a file that the header refers to is there."""
    if not part.is_file():
        raise ValueError(f"its part {part.name} is missing")


def require_length(part: Path, size: int, needed: int) -> None:
    """Raise a ValueError if a part's `size` in bytes is less than is `needed`."""
    if size < needed:
        raise ValueError(f"{part.name} is truncated: it has {size} of {needed} bytes")


def mapped_values(part: Path, shape: tuple[int, ...], dtype: np.dtype[Any], offset: int) -> Values:
    """Describe values that follow one another from `offset` on. They are read by a memory map."""
    require_part(part)
    size = part.stat().st_size
    value_bytes = math.prod(shape) * dtype.itemsize
    start = max(size - value_bytes, 0) if offset == AT_THE_END else offset

    def memory_map() -> Array:
        require_length(part, size, start + value_bytes)
        return np.memmap(part, dtype, "r", start, shape)

    values = _loaded_on_first_use(shape, dtype, memory_map)
    spare_bytes = size - start - value_bytes
    if spare_bytes <= MAX_SPARE_BYTES:
        return values
    warning = (
        f"{part.name} has {spare_bytes} bytes more than the header says; check its shape and type"
    )
    return replace(values, warnings=(warning,))


def compressed_values(
    part: Path, shape: tuple[int, ...], dtype: np.dtype[Any], decode: Callable[[], Array]
) -> Values:
    """Describe values that can only be decoded all at once."""
    require_part(part)
    decode_bytes = COPIES_TO_DECODE * math.prod(shape) * dtype.itemsize
    return replace(_loaded_on_first_use(shape, dtype, decode), decode_bytes=decode_bytes)


def _loaded_on_first_use(
    shape: tuple[int, ...], dtype: np.dtype[Any], load: Callable[[], Array]
) -> Values:
    """Put `load` off, so that a header that promises more than memory holds is refused first."""
    whole = cache(load)
    return Values(shape, dtype, read=lambda index: whole()[index])

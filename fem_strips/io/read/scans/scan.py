"""What the readers of scans share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.layout import Layout
from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.image_file import decoding
from fem_strips.runtime.arrays import Array, Floats


def import_extra(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"this format needs the module {name.partition('.')[0]}, which comes with the extra "
            'fem-strips[scans]; in the folder of fem_strips, run: pip install ".[scans]"'
        ) from error


def require_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"a volume holds real numbers, not {dtype}")


def scan_source(
    path: Path, shape: Sequence[int], window: Callable[..., Array], decode_bytes: int = 0
) -> Source:
    """Its `window` takes a slice for each of three axes. What fails there names the file."""

    def read(*box: slice) -> Array:
        with decoding(path):
            return np.asarray(window(*box))

    return Source(Layout(tuple(map(int, shape)), None, False), read, decode_bytes=decode_bytes)


def with_lengths(scan: Source, stated_by: str, lengths: Lengths) -> Source:
    """Slices without a step are taken to be as far apart as their pixels are wide."""
    scan = scan.with_warnings(*lengths.reader_warnings)
    if lengths.pixel_size is None:
        return scan
    (x, y), z = lengths.pixel_size, lengths.sizes[2]
    declared = replace(scan.declared, unit=lengths.unit, lengths_stated_by=stated_by, slice_step=z)
    return replace(scan, declared=declared, spacing=(z or x, y, x))


def with_transform(scan: Source, transform: Floats, axes: str | None = None) -> Source:
    """With the (3, 4) matrix from (column, row, slice, 1) to the scanner's coordinates."""
    if not scan.declared.slice_step:
        return scan
    if not np.isfinite(transform).all() or np.linalg.matrix_rank(transform[:, :3]) < 3:
        return scan.with_warnings("its transform is singular, and is ignored")
    return replace(scan, declared=replace(scan.declared, transform=transform + 0.0, axes=axes))


def along_axes(lengths: Lengths, origin: Iterable[float] = (0, 0, 0)) -> Floats:
    """The transform of a scan that is not turned."""
    return np.column_stack([np.diag([size or 0 for size in lengths.sizes]), [*origin, 0][:3]])


def in_slabs(window: Callable[..., Array], depth: int) -> Callable[..., Array]:
    """For data in chunks of so many slices, which would otherwise be decoded once for each."""

    @lru_cache(maxsize=1)
    def slab(number: int, *others: slice) -> Array:
        return window(slice(number * depth, (number + 1) * depth), *others)

    def read(slices: slice, *others: slice) -> Array:
        numbers = range(slices.start // depth, (slices.stop - 1) // depth + 1)
        return np.concatenate(
            [
                slab(k, *others)[max(slices.start - k * depth, 0) : slices.stop - k * depth]
                for k in numbers
            ]
        )

    return lambda *box: read(*box) if depth > 1 and box[0].stop > box[0].start else window(*box)

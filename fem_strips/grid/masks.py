"""A user's mask, laid on the data where the two files say that it belongs."""

from dataclasses import replace
from itertools import product

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.grid.source import Layout, Source
from fem_strips.grid.units import converted
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.arrays.boxes import shape_of

NEAR = 0.25  # In voxels: corners so close are the same.


def with_mask(source: Source, mask: Source) -> Source:
    size, own = source.layout.size, mask.layout.size
    source = source.cautioned(*(f"the mask: {words}" for words in mask.declared.cautions))
    if (bar := source.declared.data_bar) and own == (*size[:-2], size[-2] + bar, size[-1]):
        shape = tuple(n - bar * (axis == len(size) - 2) for axis, n in enumerate(mask.layout.shape))
        return source.masked(replace(mask, layout=replace(mask.layout, shape=shape)))
    if (matrix := _into(mask.declared, source.declared)) is None:
        return source.masked(mask)
    corners = _corners(size) @ matrix.T
    if own == size and np.abs(corners - _corners(size)[:, :3]).max() < NEAR:
        return source.masked(mask)
    apart = np.abs(corners[:, None] - _corners(own)[:, :3]).max(axis=2).min(axis=1)
    if own == size and apart.max() > NEAR:  # Many scripts save a mask with a made-up transform.
        elsewhere = "the mask states another place than the scan, but has its shape"
        return source.masked(mask).cautioned(f"{elsewhere}, and so is taken voxel for voxel")
    if (corners.max(axis=0) < -0.5).any() or (corners.min(axis=0) + 0.5 > own[::-1]).any():
        raise ValueError(
            "the mask lies wholly outside the scan, by the places that their files state"
        )
    return source.masked(_resampled(mask, matrix, size))


def _corners(size: tuple[int, ...]) -> Floats:
    """As (column, row, slice, 1)."""
    return np.array(list(product(*((0, n - 1) for n in size[::-1]), [1])), float)


def _into(mask: Declared, scan: Declared) -> Floats | None:
    """The (3, 4) matrix from the scan's voxels to the mask's, if both state their place."""
    if mask.transform is None or scan.transform is None:
        return None
    places = scan.transform * (converted(1.0, scan.unit, mask.unit) or 1)
    if mask.axes and scan.axes:
        places = places * [[1 if a == b else -1] for a, b in zip(mask.axes, scan.axes, strict=True)]
    places[:, 3] -= mask.transform[:, 3]
    return np.asarray(np.linalg.solve(mask.transform[:, :3], places))


def _resampled(mask: Source, matrix: Floats, size: tuple[int, ...]) -> Source:
    """Each voxel takes the mask's nearest, and is missing beyond the mask."""

    def window(*box: slice) -> Array:
        z, y, x = np.ogrid[box]
        at = np.array(
            [np.floor(a * x + b * y + c * z + d + 0.5) for a, b, c, d in matrix[::-1]], int
        )
        is_within = ((at >= 0) & (at < np.reshape(mask.layout.size, (3, 1, 1, 1)))).all(axis=0)
        values, at = np.zeros(shape_of(box)), at[:, is_within]
        if at.size:
            low, high = at.min(axis=1), at.max(axis=1) + 1
            read = mask.colour(*map(slice, low.tolist(), high.tolist()))
            values[is_within] = read[*(at - low[:, None]), 0]
        return values

    return Source(Layout.of_volume(size), window, decode_bytes=mask.decode_bytes)

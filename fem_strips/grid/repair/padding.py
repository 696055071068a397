"""Padding that a file does not declare: one exact value, in the corners, where nothing was scanned.

Measured values have noise and padding has none. A drawing's flat ground is no padding, since all of
a drawing is flat.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fem_strips.grid.source import Padding, Source
from fem_strips.runtime.arrays import Bools
from fem_strips.runtime.mpi.failures import on_root

SLICES, SIDE = 7, 1024  # So many are looked at, with up to about so many pixels along a side.
NOISY = 0.5  # Of the pairs of neighbours in measured data, at least this share differs.
APART = 8.0  # A code lies so many deviations of the noise beyond all measured values.
AIR, HIGH_CODE = -1024, 2**15 - 1  # The first is the least value of a CT in Hounsfield units.
RARE = 1e-3  # If the code has a greater share of the field of view, values are clipped at it.
# A field of view spans this share of a slice, and fills so much of its hull.
REACH, FILL = 0.9, 0.95


def with_padding(comm: MPI.Comm, source: Source) -> Source:
    """Collective."""
    if source.layout.channels > 1 or source.layout.has_alpha:
        return source
    return replace(source, padding=on_root(comm, lambda: _padding(source)))


def _padding(source: Source) -> Padding | None:
    *depth, rows, columns = source.layout.size
    middle = [slice(n // 2, n // 2 + 1) for n in depth]
    corners = [
        source.colour(*middle, slice(row, row + 2), slice(column, column + 2))
        for row in (0, rows - 2)
        for column in (0, columns - 2)
    ]
    flat = [float(each.min()) for each in corners if each.min() == each.max()]
    if not flat:
        return None
    code, stride = max(flat, key=flat.count), -(-max(rows, columns) // SIDE)
    places = np.unique(np.linspace(0, depth[0] - 1, SLICES).astype(int)).tolist() if depth else []
    outside, samples = np.ones((rows, columns) if depth else (), bool), []
    for place in places:
        values = source.colour(slice(place, place + 1))[0, ..., 0]
        outside &= values == code
        samples.append(values[::stride, ::stride].copy())
    if not depth:
        samples = [np.vstack([band[::stride, ::stride, 0].copy() for _, band in source.bands()])]
    sample = np.array(samples)
    sample[sample == code] = np.nan
    steps = np.abs(np.diff(sample)[np.isfinite(np.diff(sample))])
    if steps.size < 100 or np.mean(steps > 0) < NOISY:
        return None
    low, high = np.nanmin(sample), np.nanmax(sample)
    if low < code < high:
        return None
    # 0, air and a camera's white may be a true ground, and so must also have the shape of padding.
    gap = max(low - code, code - high)
    is_code = code < AIR or (code >= HIGH_CODE and gap > high - low)
    if is_code and gap > APART * np.median(steps):
        return Padding(code)
    if not (depth and _is_field_of_view(~outside)):
        return None
    from scipy import ndimage  # Slow to load, and few runs come so far.

    # The ground round a specimen changes from slice to slice.
    within = np.isnan(sample) & ~outside[::stride, ::stride]
    ground = ndimage.binary_erosion(within, np.ones((1, 3, 3))).mean(axis=(1, 2))
    if np.median(ground) >= (1 - FILL) * outside.mean():
        return None
    # The field of a cone beam narrows toward the first and the last slice.
    return Padding(code, None if np.median(within.mean(axis=(1, 2))) < RARE else outside)


def _is_field_of_view(inside: Bools) -> bool:
    """Whether it is convex and reaches across the slices, as the circle of a tomograph does."""
    hull, spans = np.ones_like(inside), []
    for axis in 0, 1:
        hull &= np.logical_or.accumulate(inside, axis)
        hull &= np.flip(np.logical_or.accumulate(np.flip(inside, axis), axis), axis)
        spans.append(inside.any(axis=axis).mean())
    return bool(max(spans) >= REACH and inside.sum() >= FILL * hull.sum() > inside.size / 2)

"""The alignment of a user's mask with the image or the scan that it belongs to.

A mask is taken pixel for pixel, unless both files state their place in a scanner. Then it is
resampled onto the scan's voxels by nearest neighbours, and so may have another orientation or size.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.grid.layout import Layout
from fem_strips.grid.source import Source
from fem_strips.grid.units import convert_length
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box, shape_of

# In voxels. Corners of the scan and of the mask that are so close are the same.
CORNER_TOLERANCE = 0.25


def with_mask(source: Source, mask: Source, name: str = "mask") -> Source:
    """Return the source with its data missing where the user's mask is 0. Messages use its `name`.

    Raises:
        ValueError: If the mask does not fit the source, by its shape or by its place.
    """
    mask_warnings = [f"the {name}: {warning}" for warning in mask.declared.reader_warnings]
    source = source.with_warnings(*mask_warnings)

    bar_rows = source.declared.data_bar
    *slices, rows, columns = source.layout.size
    if bar_rows and mask.layout.size == (*slices, rows + bar_rows, columns):
        return source.masked(_without_last_rows(mask, bar_rows), name)

    to_mask = _scan_to_mask(source.declared, mask.declared)
    if to_mask is None:
        return source.masked(mask, name)
    return _with_placed_mask(source, mask, to_mask, name)


def _without_last_rows(mask: Source, count: int) -> Source:
    """Crop a mask that was drawn on a whole micrograph, whose data bar has `count` rows."""
    shape = list(mask.layout.shape)
    row_axis = len(mask.layout.size) - 2
    shape[row_axis] -= count
    return replace(mask, layout=replace(mask.layout, shape=tuple(shape)))


def _scan_to_mask(scan: Declared, mask: Declared) -> Floats | None:
    """Return the (3, 4) matrix from the scan's (column, row, slice, 1) to the mask's indices.

    It is None unless both files state their place.
    """
    if mask.transform is None or scan.transform is None:
        return None
    # The two files may differ in their unit, and in their directions, as RAS and LPS do.
    unit_ratio = convert_length(1.0, scan.unit, mask.unit) or 1
    to_world = scan.transform * unit_ratio
    if mask.axes and scan.axes:
        signs = [1 if a == b else -1 for a, b in zip(mask.axes, scan.axes, strict=True)]
        to_world *= np.array(signs)[:, None]
    to_world[:, 3] -= mask.transform[:, 3]
    return np.asarray(np.linalg.solve(mask.transform[:, :3], to_world))


def _with_placed_mask(scan: Source, mask: Source, to_mask: Floats, name: str) -> Source:
    """Mask a scan whose voxels the (3, 4) matrix `to_mask` takes to those of the mask."""
    scan_corners = _corners(scan.layout.size) @ to_mask.T
    mask_corners = _corners(mask.layout.size)[:, :3]
    if mask.layout.size == scan.layout.size:
        if np.abs(scan_corners - mask_corners).max() < CORNER_TOLERANCE:
            return scan.masked(mask, name)
        # A mask that was saved in another orientation has the same corners in another order.
        # If it has not, its transform is likely made up, as many scripts do.
        distances = np.abs(scan_corners[:, None] - mask_corners).max(axis=2)
        if distances.min(axis=1).max() > CORNER_TOLERANCE:
            return scan.masked(mask, name).with_warnings(
                f"the {name} states another place than the scan, but has its shape, "
                "and so is taken voxel for voxel"
            )

    ends_before_mask = scan_corners.max(axis=0) < -0.5
    starts_after_mask = scan_corners.min(axis=0) + 0.5 > mask.layout.size[::-1]
    if ends_before_mask.any() or starts_after_mask.any():
        raise ValueError(
            f"the {name} lies wholly outside the scan, by the places that their files state"
        )
    return scan.masked(_resampled_mask(mask, to_mask, scan.layout.size), name)


def _corners(size: tuple[int, ...]) -> Floats:
    """List the eight corner voxels of a volume as (column, row, slice, 1)."""
    first_and_last = [(0, length - 1) for length in reversed(size)]
    return np.array([(*corner, 1) for corner in product(*first_and_last)], float)


def _resampled_mask(mask: Source, to_mask: Floats, scan_size: tuple[int, ...]) -> Source:
    """Give each voxel of the scan the value of the mask's nearest voxel, or 0 beyond the mask."""
    mask_size = np.reshape(mask.layout.size, (3, 1, 1, 1))

    def read_box(*box: slice) -> Array:
        nearest = _nearest_voxels(box, to_mask)
        is_within = ((nearest >= 0) & (nearest < mask_size)).all(axis=0)
        nearest = nearest[:, is_within]
        values = np.zeros(shape_of(box))
        if nearest.size:
            starts = nearest.min(axis=1)
            stops = nearest.max(axis=1) + 1
            mask_box = map(slice, starts.tolist(), stops.tolist())
            mask_values = mask.colour(*mask_box)[..., 0]
            values[is_within] = mask_values[tuple(nearest - starts[:, None])]
        return values

    return Source(Layout.of_volume(scan_size), read_box, decode_bytes=mask.decode_bytes)


def _nearest_voxels(box: Box, to_mask: Floats) -> Ints:
    """Return the mask's (slice, row, column) for a box of the scan, along a new first axis."""
    slices, rows, columns = np.ogrid[box]
    indices = [
        np.floor(per_column * columns + per_row * rows + per_slice * slices + shift + 0.5)
        for per_column, per_row, per_slice, shift in to_mask[::-1]
    ]
    return np.array(indices, int)

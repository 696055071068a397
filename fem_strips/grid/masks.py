"""The alignment of a layer, which is a user's mask, weight or scribbles, with an image or a scan.

A layer is taken pixel for pixel, unless both files state their place in a scanner. Then it is
resampled onto the scan's voxels by nearest neighbours, and so may have another orientation or size.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.grid.layout import Layout
from fem_strips.grid.source import Source
from fem_strips.grid.units import convert_length
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box, shape_of

# In voxels. Corners of the scan and of the layer that are so close are the same.
CORNER_TOLERANCE = 0.25


class AlignedLayer(NamedTuple):
    """A layer that has the pixels of the data, and what the user should be warned of."""

    source: Source
    warnings: list[str]


def with_mask(data: Source, mask: Source, name: str = "mask") -> Source:
    """Return the data, missing where the user's mask is 0. Messages use the mask's `name`.

    Raises:
        ValueError: If the mask does not fit the data, by its shape or by its place.
    """
    aligned = align(mask, data, name)
    return data.masked(aligned.source, name).with_warnings(*aligned.warnings)


def align(layer: Source, data: Source, name: str) -> AlignedLayer:
    """Crop or resample a layer so that it has the pixels of the data. Messages use its `name`.

    Raises:
        ValueError: If the layer does not fit the data, by its shape or by its place.
    """
    warnings = [f"the {name}: {warning}" for warning in layer.declared.reader_warnings]

    bar_rows = data.declared.data_bar
    *slices, rows, columns = data.layout.size
    if bar_rows and layer.layout.size == (*slices, rows + bar_rows, columns):
        return AlignedLayer(_without_last_rows(layer, bar_rows), warnings)

    to_layer = _scan_to_layer(data.declared, layer.declared)
    if to_layer is None:
        data.require_same_size(layer, name)
        return AlignedLayer(layer, warnings)

    placed = _place_on_scan(layer, data, to_layer, name)
    return AlignedLayer(placed.source, warnings + placed.warnings)


def _without_last_rows(layer: Source, count: int) -> Source:
    """Crop a layer that was drawn on a whole micrograph, whose data bar has `count` rows."""
    shape = list(layer.layout.shape)
    row_axis = len(layer.layout.size) - 2
    shape[row_axis] -= count
    return replace(layer, layout=replace(layer.layout, shape=tuple(shape)))


def _scan_to_layer(scan: Declared, layer: Declared) -> Floats | None:
    """Return the (3, 4) matrix from the scan's (column, row, slice, 1) to the layer's indices.

    It is None unless both files state their place.
    """
    if layer.transform is None or scan.transform is None:
        return None
    # The two files may differ in their unit, and in their directions, as RAS and LPS do.
    unit_ratio = convert_length(1.0, scan.unit, layer.unit) or 1
    to_world = scan.transform * unit_ratio
    if layer.axes and scan.axes:
        signs = [1 if a == b else -1 for a, b in zip(layer.axes, scan.axes, strict=True)]
        to_world *= np.array(signs)[:, None]
    to_world[:, 3] -= layer.transform[:, 3]
    return np.asarray(np.linalg.solve(layer.transform[:, :3], to_world))


def _place_on_scan(layer: Source, scan: Source, to_layer: Floats, name: str) -> AlignedLayer:
    """Align a layer with a scan, whose voxels the (3, 4) matrix `to_layer` takes to its own."""
    scan_corners = _corners(scan.layout.size) @ to_layer.T
    layer_corners = _corners(layer.layout.size)[:, :3]
    if layer.layout.size == scan.layout.size:
        if np.abs(scan_corners - layer_corners).max() < CORNER_TOLERANCE:
            return AlignedLayer(layer, warnings=[])
        # A layer that was saved in another orientation has the same corners in another order.
        # If it has not, its transform is likely made up, as many scripts do.
        distances = np.abs(scan_corners[:, None] - layer_corners).max(axis=2)
        if distances.min(axis=1).max() > CORNER_TOLERANCE:
            warning = (
                f"the {name} states another place than the scan, but has its shape, "
                "and so is taken voxel for voxel"
            )
            return AlignedLayer(layer, [warning])

    ends_before_layer = scan_corners.max(axis=0) < -0.5
    starts_after_layer = scan_corners.min(axis=0) + 0.5 > layer.layout.size[::-1]
    if ends_before_layer.any() or starts_after_layer.any():
        raise ValueError(
            f"the {name} lies wholly outside the scan, by the places that their files state"
        )
    return AlignedLayer(_resampled_layer(layer, to_layer, scan.layout.size), warnings=[])


def _corners(size: tuple[int, ...]) -> Floats:
    """List the eight corner voxels of a volume as (column, row, slice, 1)."""
    first_and_last = [(0, length - 1) for length in reversed(size)]
    return np.array([(*corner, 1) for corner in product(*first_and_last)], float)


def _resampled_layer(layer: Source, to_layer: Floats, scan_size: tuple[int, ...]) -> Source:
    """Give each voxel of the scan the value of the layer's nearest voxel, or 0 beyond it."""
    layer_size = np.reshape(layer.layout.size, (3, 1, 1, 1))

    def read_box(*box: slice) -> Array:
        nearest = _nearest_voxels(box, to_layer)
        is_within = ((nearest >= 0) & (nearest < layer_size)).all(axis=0)
        nearest = nearest[:, is_within]
        values = np.zeros(shape_of(box))
        if nearest.size:
            starts = nearest.min(axis=1)
            stops = nearest.max(axis=1) + 1
            layer_box = map(slice, starts.tolist(), stops.tolist())
            layer_values = layer.colour(*layer_box)[..., 0]
            values[is_within] = layer_values[tuple(nearest - starts[:, None])]
        return values

    return Source(Layout.of_volume(scan_size), read_box, decode_bytes=layer.decode_bytes)


def _nearest_voxels(box: Box, to_layer: Floats) -> Ints:
    """Return the layer's (slice, row, column) for a box of the scan, along a new first axis."""
    slices, rows, columns = np.ogrid[box]
    indices = [
        np.floor(per_column * columns + per_row * rows + per_slice * slices + shift + 0.5)
        for per_column, per_row, per_slice, shift in to_layer[::-1]
    ]
    return np.array(indices, int)

"""The place of a TIFF's pixels on a map, from its GeoTIFF tags.

GeoTIFF's raster coordinates are (column, row) in the stored picture. They count from the first
pixel's corner, or from its centre if the file says that its pixels are points.
"""

from typing import Any

import numpy as np

from fem_strips.grid.declared import Georeference
from fem_strips.runtime.arrays import Floats

# The tags that tie raster coordinates to the map's.
PIXEL_SCALE = 33550  # ModelPixelScaleTag
TIE_POINTS = 33922  # ModelTiepointTag
TRANSFORMATION = 34264  # ModelTransformationTag

# The tags that describe the reference system, as a directory of keys and their longer values.
KEY_DIRECTORY = 34735  # GeoKeyDirectoryTag
KEY_NUMBERS = 34736  # GeoDoubleParamsTag
KEY_TEXTS = 34737  # GeoAsciiParamsTag

# Keys in that directory.
_MODEL_TYPE_KEY = 1024
_RASTER_TYPE_KEY = 1025
_GEOGRAPHIC_SYSTEM_KEY = 2048
_ANGULAR_UNIT_KEY = 2054
_PROJECTED_SYSTEM_KEY = 3072
_LINEAR_UNIT_KEY = 3076

# Values of those keys.
_MODEL_IS_GEOGRAPHIC = 2
_PIXEL_IS_POINT = 2
_USER_DEFINED_SYSTEM = 32767  # The positive codes below it are EPSG's.
_UNIT_NAMES = {9001: "m", 9002: "ft", 9003: "US survey ft", 9102: "degree", 9105: "grad"}

# Tie points lie on a grid if an affine map misses each by less than this, in pixels.
_MAX_TIE_POINT_ERROR = 0.25


def read_georeference(page: Any, to_stored: Floats) -> tuple[Georeference | None, str | None]:
    """Read where the upright picture of a tifffile page lies on a map.

    Args:
        page: The page.
        to_stored: The (3, 3) matrix from a pixel's upright (column, row, 1) to its stored one.

    Returns:
        The georeference, and the unit of the map if it is known. Both are None unless the tags
        give an invertible affine map.
    """
    keys = _inline_keys(page)
    affine = _raster_to_map(page)
    if affine is None or not np.isfinite(affine).all() or np.linalg.det(affine[:, :2]) == 0:
        return None, None

    is_point = keys.get(_RASTER_TYPE_KEY) == _PIXEL_IS_POINT
    if not is_point:
        # Move the origin by half a pixel along both axes, from the corner to the centre.
        affine[:, 2] += affine[:, :2].sum(axis=1) / 2

    if keys.get(_MODEL_TYPE_KEY) == _MODEL_IS_GEOGRAPHIC:
        system_code = keys.get(_GEOGRAPHIC_SYSTEM_KEY, 0)
        unit_code = keys.get(_ANGULAR_UNIT_KEY, 0)
    else:
        system_code = keys.get(_PROJECTED_SYSTEM_KEY, 0)
        unit_code = keys.get(_LINEAR_UNIT_KEY, 0)

    system_tags = [tag for tag in (KEY_DIRECTORY, KEY_NUMBERS, KEY_TEXTS) if tag in page.tags]
    georeference = Georeference(
        transform=affine @ to_stored,
        epsg=system_code if 0 < system_code < _USER_DEFINED_SYSTEM else None,
        is_point=is_point,
        keys={tag: page.tags.valueof(tag) for tag in system_tags},
    )
    return georeference, _UNIT_NAMES.get(unit_code)


def _inline_keys(page: Any) -> dict[int, int]:
    """Return the GeoTIFF keys whose values stand in the directory itself, and in no other tag."""
    directory = np.ravel(page.tags.valueof(KEY_DIRECTORY, ())).tolist()
    keys = {}
    # The directory consists of rows of four numbers, the first of which is a header.
    for row in range(1, len(directory) // 4):
        key, other_tag, _count, value = directory[4 * row : 4 * row + 4]
        if not other_tag:
            keys[key] = value
    return keys


def _raster_to_map(page: Any) -> Floats | None:
    """Return the (2, 3) matrix from the raster's (column, row, 1) to the map's (x, y), if any.

    The tags can state it in three ways, which are tried in the order that GDAL gives them.
    """
    scale = page.tags.valueof(PIXEL_SCALE)
    ties = page.tags.valueof(TIE_POINTS)
    matrix = page.tags.valueof(TRANSFORMATION)

    # A tie point is (column, row, layer) in the raster, and then (x, y, z) on the map. An absent
    # tag gives None, whose `np.size` is 1.
    tie_points = np.reshape(ties, (-1, 6)) if np.size(ties) % 6 == 0 else np.empty((0, 6))
    in_raster = tie_points[:, :2]
    on_map = tie_points[:, 3:5]

    if np.size(scale) >= 2 and len(tie_points) and scale[0] and scale[1]:
        steps = np.array([scale[0], -abs(scale[1])])  # GDAL takes either sign for north-up.
        origin = on_map[0] - steps * in_raster[0]
        return np.column_stack([np.diag(steps), origin])
    if np.size(matrix) == 16:
        # It maps (column, row, layer, 1) to (x, y, z, 1), and the layer and z are not needed.
        return np.reshape(matrix, (4, 4))[:2, [0, 1, 3]].astype(float)
    if len(tie_points) >= 3 and np.isfinite(tie_points).all():
        return _fit_affine(in_raster, on_map)
    return None


def _fit_affine(in_raster: Floats, on_map: Floats) -> Floats | None:
    """Fit a (2, 3) affine map to (n, 2) pairs of points by least squares, or None if none fits."""
    homogeneous = np.column_stack([in_raster, np.ones(len(in_raster))])
    affine: Floats = np.linalg.lstsq(homogeneous, on_map, rcond=None)[0].T
    worst_error = np.abs(homogeneous @ affine.T - on_map).max()
    pixel_size = np.abs(affine[:, :2]).max()
    return affine if worst_error < _MAX_TIE_POINT_ERROR * pixel_size else None

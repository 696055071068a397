"""Makes the rows that one step of a field adds to the tables of fronts, regions and tracks."""

from typing import NamedTuple

import numpy as np

from fem_strips.api.function_result import FunctionResult
from fem_strips.api.solid_result import SolidResult
from fem_strips.runtime.arrays import Array, Bools

# Each of the tables begins with these columns.
STEP_COLUMNS = [("step", "i8"), ("time", "f8")]


class _ColumnNames(NamedTuple):
    """The names of those columns in the table of fronts that depend on the dimension."""

    front_count: str
    front_size: str
    region_size: str


_PLANE_NAMES = _ColumnNames(front_count="curves", front_size="length", region_size="area")
_SOLID_NAMES = _ColumnNames(front_count="surfaces", front_size="area", region_size="volume")


def front_row(found: FunctionResult, step: int, t: float) -> Array:
    """Make the table of fronts for one step. It is a structured array with a single row."""
    if isinstance(found, SolidResult):
        names = _SOLID_NAMES
        front_count = len(np.unique(found.surfaces.cell_data["surface"]))
        front_size = found.surfaces.area
    else:
        names = _PLANE_NAMES
        front_count = len(found.polylines)
        front_size = sum(_length_of(polyline) for polyline in found.polylines)

    regions = found.region_properties
    upper_size = regions[names.region_size][_are_upper_regions(found)].sum()
    columns = [
        *STEP_COLUMNS,
        (names.front_count, "i8"),
        (names.front_size, "f8"),
        ("regions", "i8"),
        (names.region_size, "f8"),
    ]
    return np.array([(step, t, front_count, front_size, len(regions), upper_size)], columns)


def step_summary(fronts: Array) -> str:
    """Put a table that `front_row` has made into words."""
    step, t, front_count, front_size, region_count, _ = fronts.item()
    names = _SOLID_NAMES if "surfaces" in (fronts.dtype.names or ()) else _PLANE_NAMES
    found = f"{front_count} {names.front_count} of {names.front_size} {front_size:.6g}"
    return f"step {step}, t = {t:g}: {found}, {region_count} regions"


def with_step_columns(regions: Array, step: int, t: float) -> Array:
    """Put the `STEP_COLUMNS` before those of a table of regions."""
    table = np.zeros(len(regions), [*STEP_COLUMNS, *regions.dtype.descr])
    table["step"] = step
    table["time"] = t
    table[list(regions.dtype.names or ())] = regions
    return table


def _length_of(polyline: Array) -> float:
    steps = np.diff(polyline, axis=0)
    return float(np.linalg.norm(steps, axis=1).sum())


def _are_upper_regions(found: FunctionResult) -> Bools:
    """Tell which regions lie on the upper side of the fronts.

    With `level` or `phases`, these are the regions of all phases but the first. Otherwise their
    mean lies above the middle between the least and the greatest mean.
    """
    regions = found.region_properties
    if "level" in found.parameters or "phases" in found.parameters:
        return regions["phase"] > 1
    means = regions["mean"]
    if means.ndim > 1:
        means = np.linalg.norm(means, axis=1)
    # Unlike `nanmin` and `nanmax`, these accept an array that has no number at all.
    least = np.fmin.reduce(means, initial=np.nan)
    greatest = np.fmax.reduce(means, initial=np.nan)
    middle = float(least + greatest) / 2
    return means > middle

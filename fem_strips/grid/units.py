"""Units of length as instruments spell them, and the sizes of pixels that files state in them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# The spellings of the SI prefixes, by power of ten.
_PREFIXES = {
    -15: "f|femto",
    -12: "p|pico",
    -9: "n|nano",
    -6: "u|μ|micro",
    -3: "m|milli",
    -2: "c|centi",
    -1: "d|deci",
    0: "",
    1: "da|deca|deka",
    2: "h|hecto",
    3: "k|kilo",
}
# The length of each unit in metres, under a regular expression for its spellings in lower case.
_METRES_BY_PATTERN = {
    **{f"({prefix})(m|met(er|re)s?)": 10.0**power for power, prefix in _PREFIXES.items()},
    "microns?": 1e-6,
    "[aå]|[aå]ngstr[oö]e?ms?": 1e-10,
    "mils?|thou": 2.54e-5,
    "in|inch(es)?": 0.0254,
    "ft|foot|feet": 0.3048,
    "yd|yards?": 0.9144,
}
# ImageJ wants a word even where there is no unit.
_PLACEHOLDER_UNIT = "unit"
# A stated size must be less than this, which also rules out infinity and NaN.
_MAX_SIZE = 1e300


def _metres_per_unit(unit: str | None) -> float | None:
    """Return the length of a unit in metres, or None if it is not known."""
    spelling = (unit or "").strip().casefold()
    for pattern, metres in _METRES_BY_PATTERN.items():
        if re.fullmatch(pattern, spelling):
            return metres
    return None


def convert_length(length: float, unit: str | None, to: str | None) -> float | None:
    """Convert a length from `unit` to the unit `to`. Return None if that takes an unknown unit."""
    if unit == to:
        return length
    old_metres = _metres_per_unit(unit)
    new_metres = _metres_per_unit(to)
    if old_metres is None or new_metres is None:
        return None
    new_length = length * old_metres / new_metres
    return float(f"{new_length:.12g}")  # A round number stays round.


class Lengths(NamedTuple):
    """The sides of a pixel or a voxel as a file states them, in one unit."""

    # Along x, y and z. A side that is not stated, or cannot be used, is None.
    sizes: tuple[float | None, ...] = (None, None, None)
    unit: str | None = None
    reader_warnings: tuple[str, ...] = ()  # Warnings for the user.

    @classmethod
    def of(cls, sizes: Sequence[float | None], units: Sequence[str | None]) -> "Lengths":
        """Convert the sizes along x, y and perhaps z, each with its own unit, to the unit of x.

        All may lack a unit. If only some do, those are dropped with a warning, since nothing
        relates them to the others. Sizes in pixels say nothing, and are dropped too.
        """
        x_unit = units[0] or None
        if x_unit and x_unit.lower().startswith("pixel"):
            return cls()

        stated = {
            axis: (abs(float(size)), unit or None)
            for axis, size, unit in zip("xyz"[: len(sizes)], sizes, units, strict=True)
            if size and abs(size) < _MAX_SIZE
        }
        stated_units = {unit for _, unit in stated.values() if unit}
        warnings = [
            f"its unit {unit!r} is not known as one of length, so check the spacing"
            for unit in sorted(stated_units - {_PLACEHOLDER_UNIT})
            if _metres_per_unit(unit) is None
        ]

        converted = {}
        for axis, (size, unit) in stated.items():
            if stated_units and unit is None:
                warnings.append(
                    f"its step of {size:g} along {axis} has no unit, though others have one, "
                    "and so is not used"
                )
            else:
                converted[axis] = convert_length(size, unit, x_unit)
        return cls(tuple(converted.get(axis) for axis in "xyz"), x_unit, tuple(warnings))

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        """The width and the height of a pixel, if both are known."""
        width, height, _ = self.sizes
        return (width, height) if width and height else None

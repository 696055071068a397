"""Units of length, as instruments spell them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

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
_METRES = {f"({names})(m|met(er|re)s?)": 10.0**power for power, names in _PREFIXES.items()} | {
    "microns?": 1e-6,
    "[aå]|[aå]ngstr[oö]e?ms?": 1e-10,
    "mils?|thou": 2.54e-5,
    "in|inch(es)?": 0.0254,
    "ft|foot|feet": 0.3048,
    "yd|yards?": 0.9144,
}
NAMELESS = "unit"  # ImageJ wants a word even where there is none.


def metres(unit: str | None) -> float | None:
    """None for a unit that is not known."""
    word = (unit or "").strip().casefold()
    return next((size for names, size in _METRES.items() if re.fullmatch(names, word)), None)


def converted(length: float, unit: str | None, to: str | None) -> float | None:
    if unit == to:
        return length
    one, other = metres(unit), metres(to)
    return float(f"{length * one / other:.12g}") if one and other else None


class Lengths(NamedTuple):
    """Along x, y and z, in one unit. One that is not stated, or cannot be used, is None."""

    sizes: tuple[float | None, ...] = (None, None, None)
    unit: str | None = None
    cautions: tuple[str, ...] = ()

    @classmethod
    def of(cls, sizes: Sequence[float | None], units: Sequence[str | None]) -> "Lengths":
        """In the unit of x, which also stands for any unit that is None."""
        first = units[0] or None
        if (first or "").lower().startswith("pixel"):
            return cls()
        units = [unit or first for unit in units]
        usable = [
            converted(abs(float(size)), unit, first) if size and abs(size) < 1e300 else None
            for size, unit in zip(sizes, units, strict=True)
        ]
        named = {unit for size, unit in zip(sizes, units, strict=True) if size and unit}
        cautions = tuple(
            f"its unit {unit!r} is not known as one of length, so check the spacing"
            for unit in sorted(named - {NAMELESS})
            if metres(unit) is None
        )
        return cls((*usable, None)[:3], first, cautions)

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        x, y, _ = self.sizes
        return (x, y) if x and y else None

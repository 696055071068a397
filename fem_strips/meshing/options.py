"""What a user asks of a mesh, checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Bools

type Only = int | Iterable[int] | None

USUAL_SIZES = {2: 6.0, 3: 3.0}  # In pixels and in voxels.


def usual_size(spacing: tuple[float, ...]) -> float:
    return float(USUAL_SIZES[len(spacing)] * math.prod(spacing) ** (1 / len(spacing)))


def whole_numbers(name: str, given: int | Iterable[int]) -> tuple[int, ...]:
    """One, or a list of them, in rising order."""
    listed: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    are_whole = all(isinstance(each, Integral) and not isinstance(each, bool) for each in listed)
    if not (listed and are_whole):
        raise ValueError(f"{name} must be a list of whole numbers, as [2], not {given!r}")
    return tuple(sorted(set(map(int, listed))))


@dataclass(frozen=True)
class MeshOptions:
    size: float
    max_size: float
    only: tuple[int, ...] | None = None
    drop_loose: bool = False
    periodic: bool = False
    split: bool = False
    ignore_memory_limit: bool = False

    @classmethod
    def of(
        cls,
        dimension: int,
        usual: float,
        size: float | None,
        max_size: float | None,
        only: Only,
        **switches: bool,
    ) -> "MeshOptions":
        """The size is the `usual` one by default. Raises a ValueError that names a bad wish."""
        given: dict[str, Any] = {"size": size, "max_size": max_size}
        for name, value in given.items():
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (is_number and 0 < value < math.inf):
                raise ValueError(f"{name} must be positive and finite, not {value!r}")
        size = size or min(usual, max_size or usual)
        if (max_size := max_size or size) < size:
            raise ValueError(f"max_size must be at least the size, but {max_size:g} < {size:g}")
        for name, value in switches.items():
            if not isinstance(value, Integral | np.bool_) or value not in (True, False):
                raise ValueError(f"{name} must be True or False, not {value!r}")
            if value and dimension == 3 and name in ("periodic", "split"):
                raise ValueError(f"{name} exists only for a mesh in the plane, and not in 3-D")
        numbers = None if only is None else whole_numbers("only", only)
        switches = {name: bool(value) for name, value in switches.items()}
        return cls(float(size), float(max_size), numbers, **switches)

    def in_units_of(self, pixel: float) -> "MeshOptions":
        """From pixels to the units in which one has this size."""
        return replace(self, size=pixel * self.size, max_size=pixel * self.max_size)

    def wanted(self, count: int, phases: PhaseMap | None) -> Bools:
        """For label 0 and `count` regions: whether it is to be meshed."""
        names = np.arange(count + 1) if phases is None else np.append(0, phases.of_regions)
        if self.only is None:
            return names > 0
        if lacking := np.setdiff1d(self.only, names[1:]).tolist():
            kind, known = "region" if phases is None else "phase", np.unique(names[1:])
            is_run = len(known) > 12 and known[-1] == len(known)
            listed = f"1 to {len(known)}" if is_run else ", ".join(map(str, known))
            raise ValueError(f"only names the {kind} {lacking[0]}, but the {kind}s are {listed}")
        return np.isin(names, self.only)

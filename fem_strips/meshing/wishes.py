"""What a user asks of a mesh, checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from fem_strips.geometry.regions.table import Phases
from fem_strips.runtime.arrays import Bools

type Only = int | Iterable[int] | None

USUAL_SIZE = 3.0  # Of a tetrahedron, in voxels.


def usual_size(spacing: tuple[float, ...]) -> float:
    return float(USUAL_SIZE * math.prod(spacing) ** (1 / 3))


@dataclass(frozen=True)
class Wishes:
    size: float
    max_size: float
    only: tuple[int, ...] | None
    drop_loose: bool

    @classmethod
    def of(cls, size: float, max_size: float | None, only: Only, drop_loose: bool) -> "Wishes":
        """Raises a ValueError that names a bad one."""
        max_size = size if max_size is None else max_size
        for name, value in ("size", size), ("max_size", max_size):
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value!r}")
        if max_size < size:
            raise ValueError(f"max_size must be at least the size, but {max_size:g} < {size:g}")
        if drop_loose not in (True, False):
            raise ValueError(f"drop_loose must be True or False, not {drop_loose!r}")
        listed: list[Any] = list(only) if isinstance(only, Iterable) else [only]
        are_whole = all(
            isinstance(each, Integral) and not isinstance(each, bool) for each in listed
        )
        if only is not None and not (listed and are_whole):
            raise ValueError(f"only must be a list of whole numbers, as [2], not {only!r}")
        numbers = None if only is None else tuple(sorted(set(map(int, listed))))
        return cls(float(size), float(max_size), numbers, bool(drop_loose))

    def wanted(self, count: int, phases: Phases | None) -> Bools:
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

"""What a user asks of a run, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from fem_strips.method.options import (
    DEFAULT_METHOD,
    KAPPA,
    OF_THE_SEARCH,
    THIN_LINES,
    Options,
    checked,
    finder_of_regions,
    giver_of_regions,
)
from fem_strips.runtime.arrays import Array


class RunOptions(Options, total=False):
    petsc_options: Mapping[str, Any] | None
    callback: Callable[[np.void], object] | None
    value_range: tuple[float, float] | None
    repair: bool | None


@dataclass(frozen=True)
class Request:
    options: Options
    petsc_options: Mapping[str, Any]
    report: Callable[[Array], object] | None = None  # Gets the history after each solve.
    repair: bool = True  # Whether an image's faults may be filtered out, and labels recognised.
    has_range: bool = False  # Whether a `value_range` is given.
    is_reduced: bool = False  # And whether a `scale` is.

    @property
    def levels(self) -> list[float]:
        return cast(list[float], self.options.get("level", []))

    @property
    def kappa(self) -> float:
        return self.options.get("kappa") or KAPPA

    @property
    def gives_regions(self) -> bool:
        return giver_of_regions(self.options) is not None

    @property
    def finds_partition(self) -> bool:
        return finder_of_regions(self.options) is not None

    @property
    def filters(self) -> bool:
        return self.repair and self.options.get("method", DEFAULT_METHOD) == "refined"

    @property
    def may_take_labels(self) -> bool:
        """Whether data that look like labels are taken as such, though no option says so."""
        has_own_scale = self.has_range or self.options.keys() & {"threshold", "beta"}
        says_more = self.finds_partition or self.options.get("feature") in THIN_LINES
        return self.filters and not has_own_scale and not says_more

    @property
    def tunes_search(self) -> bool:
        """Then only those labels are taken as such which a search would not find."""
        names = self.options.keys() & {"epsilon", "delta", "kappa", *OF_THE_SEARCH}
        is_straight = self.options.get("feature") == "straight"
        return bool(names or self.petsc_options or self.is_reduced or is_straight)

    @property
    def shared(self) -> object:
        """What all ranks must agree on."""
        return (
            self.options,
            self.repair,
            {name: str(value) for name, value in self.petsc_options.items()},
        )

    @classmethod
    def of(cls, keywords: RunOptions) -> "Request":
        """Raises a ValueError that names a bad value, or a TypeError for an unknown keyword."""
        options: Any = dict(keywords)
        petsc, callback = options.pop("petsc_options", None) or {}, options.pop("callback", None)
        if not isinstance(petsc, Mapping) or not all(isinstance(name, str) for name in petsc):
            raise ValueError(f"petsc_options must be a dict from names to values, not {petsc!r}")
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be a function, not {callback!r}")
        if (repair := options.pop("repair", None)) not in (None, True, False):
            raise ValueError(f"repair must be True or False, not {repair!r}")
        has_range = options.pop("value_range", None) is not None
        report = None if callback is None else lambda history: callback(history[-1].copy())
        return cls(checked(options), petsc, report, repair is None or bool(repair), has_range)

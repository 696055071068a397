"""The checked keywords of one call, and what they imply for the route that the data take.

A detector or the command makes a `Request`, and the pipeline consults it. `options.py` describes
the three routes: a search for strips, regions that the data give, and a partition.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from fem_strips.method.options import (
    DEFAULT_METHOD,
    SEARCH_OPTIONS,
    THIN_LINES,
    Options,
    checked_options,
    option_finding_partition,
    option_giving_regions,
)
from fem_strips.method.parameters import DEFAULT_KAPPA
from fem_strips.runtime.arrays import Array


class RunOptions(Options, total=False):
    """The keywords that every detector takes: those of the model, and five for the run."""

    petsc_options: Mapping[str, Any] | None
    callback: Callable[[np.void], object] | None
    value_range: tuple[float, float] | None
    repair: bool | None
    scribbles: Any


@dataclass(frozen=True)
class Request:
    """All that a user asks of one run, apart from the data and how to read them.

    Attributes:
        options: The model's options that the user has set, after `checked_options`.
        petsc_options: Options for the KSP, without their prefix.
        report: A function to call with the whole history, whenever that gains a record.
        repair: False if the user forbids us to filter out an image's faults, and to take data for
            labels unasked.
        has_range: Whether the user gave a `value_range`. Its values travel with the data.
        is_reduced: Whether the user's `scale` resamples the image before a search.
        scribbles: The user's strokes as they were given, or a classifier, or None.
    """

    options: Options
    petsc_options: Mapping[str, Any]
    report: Callable[[Array], object] | None = None
    repair: bool = True
    has_range: bool = False
    is_reduced: bool = False
    scribbles: Any = None

    @classmethod
    def of(cls, keywords: RunOptions) -> "Request":
        """Check a detector's keywords, and separate those of the run from those of the model.

        The caller must check the values of `value_range`, and pass them on.

        Raises:
            TypeError: For an unknown keyword.
            ValueError: For a bad value, or for options that exclude each other.
        """
        remaining: Any = dict(keywords)
        petsc_options = _checked_petsc_options(remaining.pop("petsc_options", None))
        report = _report_to(remaining.pop("callback", None))
        repair = _checked_repair(remaining.pop("repair", None))
        value_range = remaining.pop("value_range", None)
        scribbles = remaining.pop("scribbles", None)
        return cls(
            options=checked_options(remaining, has_scribbles=scribbles is not None),
            petsc_options=petsc_options,
            report=report,
            repair=repair,
            has_range=value_range is not None,
            scribbles=scribbles,
        )

    @property
    def levels(self) -> list[float]:
        """The rising values of the option `level`, or an empty list if it is not given."""
        return cast(list[float], self.options.get("level", []))

    @property
    def kappa(self) -> float:
        """The diffusivity κ on edges: the user's value, or else the default."""
        return self.options.get("kappa") or DEFAULT_KAPPA

    @property
    def gives_regions(self) -> bool:
        """Whether the user says, by `level` or feature="labels", that the data hold regions."""
        return option_giving_regions(self.options) is not None

    @property
    def finds_partition(self) -> bool:
        """Whether the user asks for phases, grains, a network or particles, and not for strips."""
        return option_finding_partition(self.options) is not None

    @property
    def repairs_faults(self) -> bool:
        """Whether faults of an image, such as hot pixels, are to be repaired.

        They are unless the user forbids it, or chooses a published method, which filters nothing.
        """
        is_refined = self.options.get("method", DEFAULT_METHOD) == "refined"
        return self.repair and is_refined

    @property
    def may_take_labels(self) -> bool:
        """Whether data that look like labels may be taken as regions, though no option says so.

        This counts as a repair. It is also ruled out by any option which shows that the user sees
        intensities in the data.
        """
        sets_contrast = self.has_range or "threshold" in self.options or "beta" in self.options
        seeks_thin_lines = self.options.get("feature") in THIN_LINES
        sees_intensities = sets_contrast or seeks_thin_lines or self.finds_partition
        return self.repairs_faults and not sees_intensities

    @property
    def may_take_phases(self) -> bool:
        """Whether a scan whose values fall into a few classes may get `phases="auto"` unasked.

        Any of the model's options rules that out, even feature="edges", which is how a user asks
        for the search. So does all that rules out labels, or tunes the search.
        """
        return not self.options and self.may_take_labels and not self.tunes_search

    @property
    def tunes_search(self) -> bool:
        """Whether the user has adjusted the search for strips or its solver, and so expects one.

        Data that look like labels are then searched all the same, unless some neighbouring labels
        differ too little for a search to find their border.
        """
        tuning_options = ("epsilon", "delta", "kappa", *SEARCH_OPTIONS)
        tunes_model = any(name in self.options for name in tuning_options)
        tunes_solver = bool(self.petsc_options)
        seeks_segments = self.options.get("feature") == "straight"
        return tunes_model or tunes_solver or seeks_segments or self.is_reduced

    @property
    def settings_to_agree_on(self) -> object:
        """The settings that must be equal on all ranks, in a form that can be compared."""
        petsc_options = {name: str(value) for name, value in self.petsc_options.items()}
        return self.options, self.repair, petsc_options, type(self.scribbles).__name__


def _checked_petsc_options(value: Any) -> Mapping[str, Any]:
    """Return the keyword `petsc_options` as a mapping, which is empty if none are given."""
    if not value:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise ValueError(f"petsc_options must be a dict from names to values, not {value!r}")
    return value


def _checked_repair(value: Any) -> bool:
    """Return the keyword `repair`, which is True unless the user turns it off."""
    if value is None:
        return True
    if value not in (True, False):
        raise ValueError(f"repair must be True or False, not {value!r}")
    return bool(value)


def _report_to(callback: Any) -> Callable[[Array], object] | None:
    """Make a function that hands the user's `callback` a copy of a history's last record."""
    if callback is None:
        return None
    if not callable(callback):
        raise ValueError(f"callback must be a function, not {callback!r}")
    return lambda history: callback(history[-1].copy())

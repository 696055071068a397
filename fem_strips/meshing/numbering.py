"""The numbers by which a mesh's options name regions: their phases, or the user's own labels."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Array, Bools, Ints

# A message shortens a longer list of numbers.
MAX_LISTED_NUMBERS = 12


def whole_numbers(name: str, given: int | Iterable[int]) -> tuple[int, ...]:
    """Check that the argument `name` is one or more integers, and sort them without repeats."""
    listed: list[Any] = list(given) if np.iterable(given) else [given]
    are_whole = all(isinstance(each, Integral) and not isinstance(each, bool) for each in listed)
    if not (listed and are_whole):
        raise ValueError(f"{name} must be a list of whole numbers, as [2], not {given!r}")
    return tuple(sorted(set(map(int, listed))))


def why_no_tags(label_values: Array) -> str | None:
    """Say what keeps the `label_values` of a `PhaseMap` from being `MeshTags`, if anything does."""
    if label_values.ndim > 1:
        return f"these are colours or vectors, of {label_values.shape[1]} channels"
    fractions = label_values[label_values != np.rint(label_values)]
    if len(fractions):
        return f"{fractions[0]} is no whole number"
    limits = np.iinfo(np.int32)
    too_large = label_values[(label_values < limits.min) | (label_values > limits.max)]
    if len(too_large):
        return f"{too_large[0]} does not fit in 32 bits"
    return None


class Numbering(NamedTuple):
    """A number for each region, and the word for what those numbers are."""

    kind: str
    numbers: Ints  # Entry k is for the region k + 1.
    hint: str = ""  # It ends a message about a wrong number.

    @classmethod
    def by_phase(cls, table: RegionTable) -> "Numbering":
        """Number the regions by their phases, or as they are if there are no phases."""
        phases = table.phase_map
        if phases is None:
            return cls("region", 1 + np.arange(len(table.regions)))
        if phases.label_values is None:
            return cls("phase", phases.of_regions)
        return cls("phase", phases.of_regions, "; phase_properties has the phase of each label")

    @classmethod
    def by_label(cls, table: RegionTable) -> "Numbering":
        """Number the regions by their values in the data, which must be labels that fit tags."""
        phases = table.phase_map
        if phases is None or phases.label_values is None:
            raise ValueError(
                "only_labels needs data whose values were taken as labels, as with "
                'feature="labels"; to choose phases or regions by their numbers, use only'
            )
        obstacle = why_no_tags(phases.label_values)
        if obstacle:
            raise ValueError(
                f"only_labels needs labels that can be tags, but {obstacle}; to choose phases by "
                "their numbers, use only"
            )
        return cls("label", phases.label_values[phases.of_regions - 1])

    def require(self, option: str, named: Sequence[int]) -> None:
        """Raise a ValueError if an option names a number that no region has."""
        known = np.unique(self.numbers)
        unknown = sorted(set(named) - set(known.tolist()))
        if unknown:
            raise ValueError(
                f"{option} names the {self.kind} {unknown[0]}, "
                f"but the {self.kind}s are {_list_briefly(known)}{self.hint}"
            )

    def marks(self, option: str, named: Sequence[int]) -> Bools:
        """Mark the regions that an option names, in an array that begins with the region 0."""
        self.require(option, named)
        return np.append(False, np.isin(self.numbers, named))


def _list_briefly(numbers: Ints) -> str:
    """Write sorted, distinct numbers for a message."""
    if len(numbers) <= MAX_LISTED_NUMBERS:
        return ", ".join(map(str, numbers))
    span = f"{numbers[0]} to {numbers[-1]}"
    has_gaps = numbers[-1] - numbers[0] >= len(numbers)
    return f"{len(numbers)} of the numbers from {span}" if has_gaps else span

"""The options of `to_mesh`, `mesh_volume` and the command's meshes, with their checks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Bools, Ints

# The option `only`, as a user may give it.
type Only = int | Iterable[int] | None

# The default `size` for each dimension, in pixels or voxels.
DEFAULT_SIZES = {2: 6.0, 3: 3.0}
PLANE_ONLY_SWITCHES = ("periodic", "split")
# A message shortens a longer list of the numbers from 1 to n to "1 to n".
MAX_LISTED_NUMBERS = 12


def default_mesh_size(spacing: tuple[float, ...]) -> float:
    """Return the default `size` for pixels or voxels with this spacing, in the spacing's units."""
    dimension = len(spacing)
    mean_spacing = math.prod(spacing) ** (1 / dimension)
    return float(DEFAULT_SIZES[dimension] * mean_spacing)


def whole_numbers(name: str, given: int | Iterable[int]) -> tuple[int, ...]:
    """Check that the argument `name` is one or more integers, and sort them without repeats."""
    listed: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    are_whole = all(isinstance(each, Integral) and not isinstance(each, bool) for each in listed)
    if not (listed and are_whole):
        raise ValueError(f"{name} must be a list of whole numbers, as [2], not {given!r}")
    return tuple(sorted(set(map(int, listed))))


@dataclass(frozen=True)
class MeshOptions:
    """What a user asks of a mesh.

    Attributes:
        size: The side of a cell along the borders between regions.
        max_size: The side that cells may grow to, away from those borders.
        only: The phases to mesh, or the regions if there are no phases. None stands for all.
        min_region: Regions of fewer pixels, voxels or typical cells first join a neighbour.
        drop_loose: Whether to keep only the largest connected component.
        periodic: Whether opposite sides of the bounding box get matching nodes.
        split: Whether to cut the mesh open along cracks.
        ignore_memory_limit: Whether to try a mesh that is not expected to fit in memory.
    """

    size: float
    max_size: float
    only: tuple[int, ...] | None = None
    min_region: float | None = None
    drop_loose: bool = False
    periodic: bool = False
    split: bool = False
    ignore_memory_limit: bool = False

    @classmethod
    def of(
        cls,
        dimension: int,
        default_size: float,
        size: float | None,
        max_size: float | None,
        only: Only,
        min_region: float | None,
        **switches: bool,
    ) -> "MeshOptions":
        """Check a user's arguments, and fill in the sizes that are None.

        The `switches` are the Boolean attributes, by name.

        Raises:
            ValueError: For a bad argument, which the message names.
        """
        _check_positive("size", size)
        _check_positive("max_size", max_size)
        _check_positive("min_region", min_region)
        if size is None:
            size = default_size if max_size is None else min(default_size, max_size)
        if max_size is None:
            max_size = size
        if max_size < size:
            raise ValueError(f"max_size must be at least the size, but {max_size:g} < {size:g}")

        for name, value in switches.items():
            _check_switch(name, value, dimension)
        switches = {name: bool(value) for name, value in switches.items()}
        numbers = None if only is None else whole_numbers("only", only)
        min_region = None if min_region is None else float(min_region)
        return cls(float(size), float(max_size), numbers, min_region, **switches)

    def in_units_of(self, pixel_size: float) -> "MeshOptions":
        """Convert the sizes from pixels to the units in which a pixel has this size."""
        return replace(self, size=pixel_size * self.size, max_size=pixel_size * self.max_size)

    def wanted_labels(self, region_count: int, phases: PhaseMap | None) -> Bools:
        """Mark those of the labels 0 to `region_count` that are to be meshed. The label 0 never is.

        Raises:
            ValueError: If `only` names a phase or a region that does not exist.
        """
        if phases is None:
            kind = "region"
            number_of_label = np.arange(region_count + 1)
        else:
            kind = "phase"
            number_of_label = np.append(0, phases.of_regions)
        if self.only is None:
            return number_of_label > 0

        known = np.unique(number_of_label[1:])
        unknown = np.setdiff1d(self.only, known).tolist()
        if unknown:
            raise ValueError(
                f"only names the {kind} {unknown[0]}, but the {kind}s are {_list_briefly(known)}"
            )
        return np.isin(number_of_label, self.only)


def _check_positive(name: str, value: Any) -> None:
    """Refuse a value that is neither None nor a positive, finite number."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if value is not None and not (is_number and 0 < value < math.inf):
        raise ValueError(f"{name} must be positive and finite, not {value!r}")


def _check_switch(name: str, value: Any, dimension: int) -> None:
    """Refuse a value that is not Boolean, or that asks in space for what only the plane has."""
    if not isinstance(value, Integral | np.bool_) or value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    if value and dimension == 3 and name in PLANE_ONLY_SWITCHES:
        raise ValueError(f"{name} exists only for a mesh in the plane, and not in 3-D")


def _list_briefly(numbers: Ints) -> str:
    """Write sorted, distinct, positive numbers for a message."""
    if len(numbers) > MAX_LISTED_NUMBERS and numbers[-1] == len(numbers):
        return f"1 to {len(numbers)}"
    return ", ".join(map(str, numbers))

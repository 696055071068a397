"""The options `size` and `max_size`, and the size of the cells at each place that follows.

`MeshSizes` holds the options once they are checked. When the regions are known it becomes a
`SizeField`, which the meshers sample in `plane.size_sampling` and `solid.local_sizes`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fem_strips.grid.world import World
from fem_strips.meshing.numbering import Numbering, whole_numbers
from fem_strips.runtime.arrays import Bools, Floats, Ints

# It takes positions shaped (dimension, n), as in DOLFINx, and gives a size for each.
type SizeFunction = Callable[[Floats], Any]
# The option `size`, as a user may give it. A DOLFINx `Function` is callable too.
type Size = float | Mapping[int, float] | SizeFunction | None

# The default `size` for each dimension, in pixels or voxels.
DEFAULT_SIZES = {2: 6.0, 3: 3.0}


def default_mesh_size(spacing: tuple[float, ...]) -> float:
    """Return the default `size` for pixels or voxels with this spacing, in the spacing's units."""
    dimension = len(spacing)
    mean_spacing = math.prod(spacing) ** (1 / dimension)
    return float(DEFAULT_SIZES[dimension] * mean_spacing)


def require_positive(name: str, value: Any) -> None:
    """Refuse a value that is not a positive, finite number."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 < value < math.inf):
        raise ValueError(f"{name} must be positive and finite, not {value!r}")


def require_positive_sizes(points: Floats, sizes: Floats) -> None:
    """Refuse the sizes at (n, dimension) points, unless all are positive and finite."""
    bad = np.flatnonzero(~np.isfinite(sizes) | (sizes <= 0))
    if len(bad):
        place = ", ".join(f"{coordinate:g}" for coordinate in points[bad[0]])
        raise ValueError(
            f"size must be positive and finite, but it is {sizes[bad[0]]:g} at ({place})"
        )


class SizeField(NamedTuple):
    """The side that cells are to have, in each region and at each place.

    Attributes:
        of_labels: The size for each label from 0. It may be infinite if there is a `function`.
        is_wanted: Marks the labels that are to be meshed. Only there does the `function` count.
        function: Gives a further bound at (n, dimension) points, or raises a ValueError.
        grown: The side that cells grow to away from the borders, or None if they do not grow.
        landmarks: (n, dimension) points that must be sampled, since the `function` may have a
            narrow minimum there.
    """

    of_labels: Floats
    is_wanted: Bools
    function: Callable[[Floats], Floats] | None
    grown: float | None
    landmarks: Floats | None = None

    @property
    def is_uniform(self) -> bool:
        """Whether `at` gives the same size everywhere."""
        return self.function is None and bool(self.of_labels.min() == self.of_labels.max())

    def at(self, points: Floats, labels: Ints) -> Floats:
        """Return the sizes, before any growth, at (n, dimension) points with these labels."""
        sizes: Floats = self.of_labels[labels]
        return sizes if self.function is None else np.minimum(sizes, self.function(points))


@dataclass(frozen=True)
class MeshSizes:
    """The sizes that a user asks for, before the regions are known.

    Attributes:
        default: The size of the phases that `by_phase` does not name. With a `function`, it is the
            upper bound on that.
        by_phase: The sizes of some phases, or of some regions if there are no phases.
        function: Gives the sizes at (n, dimension) points, or raises a ValueError.
        grown: The side that cells grow to away from the borders, or None if they do not grow.
        landmarks: (n, dimension) points at which the `function` may have a narrow minimum. For a
            DOLFINx `Function`, they are where it is least in each of its cells.
    """

    default: float
    by_phase: Mapping[int, float] = field(default_factory=dict)
    function: Callable[[Floats], Floats] | None = field(default=None, repr=False)
    grown: float | None = None
    landmarks: Floats | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, size: Size, max_size: float | None, default_size: float) -> "MeshSizes":
        """Check a user's arguments. A DOLFINx `Function` must have become a function of x.

        Raises:
            ValueError: For a bad argument, which the message names.
        """
        bound = math.inf
        if max_size is not None:
            require_positive("max_size", max_size)
            max_size = float(max_size)
            bound = max_size
        if callable(size):
            return cls(default=bound, function=_checked_at_rows(size))

        default = min(default_size, bound)
        by_phase = {}
        if isinstance(size, Mapping):
            for number in whole_numbers("the keys of size", list(size)):
                require_positive(f"size[{number}]", size[number])
                by_phase[number] = float(size[number])
        elif np.iterable(size):
            raise ValueError("size must be positive: one number, a dict by phase, or a function")
        elif size is not None:
            require_positive("size", size)
            default = float(size)
        greatest = max([default, *by_phase.values()])
        if bound < greatest:
            raise ValueError(f"max_size must be at least the size, but {bound:g} < {greatest:g}")
        return cls(default, by_phase, grown=max_size)

    @property
    def coarsest(self) -> float:
        """An upper bound on the size along the borders. It may be infinite."""
        return max([self.default, *self.by_phase.values()])

    @property
    def largest(self) -> float:
        """An upper bound on the size anywhere. It may be infinite."""
        return self.grown or self.coarsest

    def times(self, factor: float) -> "MeshSizes":
        """Multiply all sizes by a factor, such as the size of a pixel."""
        function = self.function
        return replace(
            self,
            default=factor * self.default,
            by_phase={number: factor * size for number, size in self.by_phase.items()},
            function=None if function is None else lambda points: factor * function(points),
            grown=None if self.grown is None else factor * self.grown,
        )

    def before_move(self, world: World) -> "MeshSizes":
        """Let the function take the points of a mesh that is yet to be moved to `world`."""
        function = self.function
        if function is None:
            return self
        return replace(
            self,
            function=lambda points: function(world.points(points)),
            landmarks=None if self.landmarks is None else world.inverse.points(self.landmarks),
        )

    def for_regions(self, phases: Numbering, is_wanted: Bools) -> SizeField:
        """Give each label its size. One that is not wanted gets the greatest, which has no effect.

        Raises:
            ValueError: If a size is given for a phase or a region that does not exist, or only
                for those that are left out.
        """
        is_named = phases.marks("size", list(self.by_phase))
        if self.by_phase and not (is_named & is_wanted).any():
            raise ValueError(f"size names no {phases.kind} that is to be meshed{phases.hint}")
        of_regions = [self.by_phase.get(number, self.default) for number in phases.numbers.tolist()]
        of_labels = np.array([self.default, *of_regions])
        if is_wanted.any():
            of_labels[~is_wanted] = of_labels[is_wanted].max()
        return SizeField(of_labels, is_wanted, self.function, self.grown, self.landmarks)


def _checked_at_rows(function: SizeFunction) -> Callable[[Floats], Floats]:
    """Wrap a user's function, so that it takes a row for each point and refuses a bad size."""

    def sizes_at(points: Floats) -> Floats:
        if len(points) == 0:
            return np.empty(0)
        given = np.asarray(function(np.array(points.T, order="C")), float)
        if given.shape not in ((), (len(points),), (1, len(points))):
            raise ValueError(
                f"size must give one number for each point, but for an x of the shape "
                f"{points.T.shape} it gave the shape {given.shape}"
            )
        sizes = np.broadcast_to(given.ravel(), len(points))
        require_positive_sizes(points, sizes)
        return sizes

    return sizes_at

"""The sizes of the triangles at each place, limited so that they change gently.

`size_sampling` finds out what the user asks for at many points. The graded size at x is the least,
over those samples, of √(size² + (rate × distance)²). So a fine zone keeps its size, and the cells
grow beside it. With size / rate as a third coordinate, that is a search for the nearest sample.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.meshing.plane.outline import Outline
from fem_strips.meshing.plane.squares import Squares
from fem_strips.runtime.arrays import Bools, Floats, Ints

# A cell is larger than nearby facets or samples by at most this fraction of its distance from them.
GROWTH_RATE = 0.5


class SizeSamples(NamedTuple):
    """The sizes that the user asks for at some points."""

    points: Floats  # (n, 2)
    sizes: Floats

    @classmethod
    def concatenated(cls, parts: "list[SizeSamples]") -> "SizeSamples":
        """Put several sets of samples end to end."""
        points = np.concatenate([part.points for part in parts])
        sizes = np.concatenate([part.sizes for part in parts])
        return cls(points, sizes)

    def selected(self, is_kept: Bools) -> "SizeSamples":
        """Return the marked samples alone."""
        return SizeSamples(self.points[is_kept], self.sizes[is_kept])


class GradedSizes:
    """A size for every point of the plane, whose slope in the box is at most `GROWTH_RATE`.

    Args:
        samples: The sizes that are asked for.
        box: The least and the greatest corner of the domain. Sizes grow outside it.
        largest: An upper bound on the sizes.
        is_periodic: Whether opposite sides of the box are to have the same sizes.
    """

    def __init__(
        self, samples: SizeSamples, box: Floats, largest: float, is_periodic: bool
    ) -> None:
        self.box = box
        self.largest = largest
        binding = samples.selected(samples.sizes < largest)
        positions = binding.points - box[0]
        periods = None
        if is_periodic:
            periods = np.append(box[1] - box[0], 0)  # SciPy takes 0 for an axis without a period.
            positions = positions.clip(0, np.nextafter(periods[:2], 0))
        lifted = np.column_stack([positions, binding.sizes / GROWTH_RATE])
        self._tree = KDTree(lifted, boxsize=periods, balanced_tree=False)

    def at(self, points: Floats) -> Floats:
        """Return the sizes at (n, 2) points."""
        in_box = points.clip(*self.box)
        lifted = np.column_stack([in_box - self.box[0], np.zeros(len(points))])
        distances, _ = self._tree.query(lifted, distance_upper_bound=self.largest / GROWTH_RATE)
        distances += np.linalg.norm(points - in_box, axis=1)
        sizes: Floats = np.minimum(GROWTH_RATE * distances, self.largest)
        return sizes

    def on_squares(self, box: Floats) -> list[tuple[Squares, Floats]]:
        """Cover a box with squares that are no larger than the sizes at their centres.

        Returns:
            For each level of a quadtree, its leaves and those sizes.
        """
        levels = []
        squares = Squares.covering(box)
        while len(squares.centres):
            sizes = self.at(squares.centres)
            is_leaf = squares.side <= sizes
            levels.append((squares.selected(is_leaf), sizes[is_leaf]))
            squares = squares.selected(~is_leaf).quartered().meeting(box)
        return levels


class PlaneSizes(NamedTuple):
    """The sides that the facets and the cells of a mesh in the plane are to have.

    Attributes:
        of_labels: For each label from 0, an upper bound on the facets along that region.
        grown: The side that cells grow to away from the curves, or None if they do not grow.
        relative_area: The area of the bounding box, in squares of the size at each place.
        graded: A further bound on both facets and cells. It is None if the cells follow from the
            facets alone, as they do if they grow, or if there is one size.
    """

    of_labels: Floats
    grown: float | None
    relative_area: float
    graded: GradedSizes | None = None

    @property
    def largest(self) -> float:
        """An upper bound on the size anywhere."""
        return self.grown or float(self.of_labels.max())

    def between(self, sides: Ints) -> Floats:
        """Return the lesser size of each of (n, 2) pairs of labels."""
        sizes: Floats = self.of_labels[sides].min(axis=1)
        return sizes

    def at_edges(self, points: Floats, edges: Ints, sides: Ints) -> Floats:
        """Return the size at the middle of each of the `edges`, which have these labels beside."""
        sizes = self.between(sides)
        if self.graded is None:
            return sizes
        return np.minimum(sizes, self.graded.at(points[edges].mean(axis=1)))

    def at_points(self, outline: Outline) -> Floats:
        """Return the size at each point of an outline, which is the least of its edges' there."""
        sizes = np.full(len(outline.points), self.of_labels.max())
        np.minimum.at(sizes, outline.edges.ravel(), self.between(outline.sides).repeat(2))
        if self.graded is None:
            return sizes
        return np.minimum(sizes, self.graded.at(outline.points))

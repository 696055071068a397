"""The filters that describe the surroundings of each node, for the classifier.

They are those of a scale space, as in Sommer and others, "ilastik: interactive learning and
segmentation toolkit" (2011). Here each smoothing is a solve of the paper's equation with v = 1, so
they serve any mesh, and each rank computes only its own nodes' responses.

A saved classifier refers to the responses by their order. Any change here needs a new version of
the format.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.runtime.arrays import Bools, Floats

# The standard deviations of the smoothing, in cells.
WIDTHS = 1, 2, 4, 8, 16, 32
# Up to this width the derivatives are taken too. Beyond it they tell of far things only.
MAX_DERIVATIVE_WIDTH = 8
# The texture is measured at these widths.
TEXTURE_WIDTHS = 2, 8
# A slope is raised to this before it divides. The data have the standard deviation 1.
MIN_SLOPE = 1e-6


class Responses(NamedTuple):
    """The (filters, nodes) `values` of all filters, and the `widths` of their smoothing."""

    values: Floats
    widths: Floats

    @property
    def slope(self) -> Floats:
        """|∇u| at the least width."""
        root_of_slope = self.values[0]
        return np.asarray(np.square(root_of_slope))

    @property
    def is_convex(self) -> Bools:
        """Whether Δu is positive at the least width. That changes in the middle of each step."""
        greater_curvature, lesser_curvature = self.values[1:3]
        return np.asarray(greater_curvature + lesser_curvature > 0)


def filter_responses(field: NodalField, f: Floats) -> Responses:
    """Apply all filters to the (channels, nodes) principal components f. Collective.

    All components are smoothed to each width. The first is also described by its derivatives and
    by its texture.
    """
    # The array is made whole at first, since joining its rows later would take twice the memory.
    derivative_count = 3 * sum(width <= MAX_DERIVATIVE_WIDTH for width in WIDTHS)
    texture_count = 2 * len(TEXTURE_WIDTHS)
    smoothed_count = len(f) * (1 + len(WIDTHS)) + len(WIDTHS)
    count = derivative_count + texture_count + smoothed_count
    responses = Responses(np.empty((count, field.node_count), np.float32), np.empty(count))
    row = 0
    for width, fields in _responses_by_width(field, f):
        responses.values[row : row + len(fields)] = fields
        responses.widths[row : row + len(fields)] = width
        row += len(fields)
    return responses


def _responses_by_width(field: NodalField, f: Floats) -> Iterator[tuple[int, list[Floats]]]:
    """Yield each width with its responses. Each smoothing goes on from the last. Collective.

    As far as a width has them, its responses are in this order:

    1. The root of the slope, and the two `_curvatures`.
    2. Each smoothed component, and the first one's difference from the last width.
    3. At the least width f itself, and at the `TEXTURE_WIDTHS` the two measures of `_texture`.
    """
    u = f
    tensor = None
    last_width = 0
    for width in WIDTHS:
        added_width = (width**2 - last_width**2) ** 0.5  # The variances of kernels add up.
        finer = u[0]
        # The second solve damps the noise, which one would leave in the second derivatives.
        u = field.smooth(u, added_width, solves=2 if last_width == 0 else 1)
        fields = []
        if width <= MAX_DERIVATIVE_WIDTH:
            gradient = np.array(list(field.gradient(u[0])))
            # The root evens out the long tail that edges give the slopes.
            fields.append(np.sqrt(np.linalg.norm(gradient, axis=0)))
            fields += _curvatures(field, gradient)
        fields += [*u, finer - u[0]]

        if tensor is None:
            tensor = _structure_tensor(gradient)
            fields += list(f)
        elif width in TEXTURE_WIDTHS:
            tensor = field.smooth(tensor, width)
            fields += _texture(tensor, field.dimension)
        yield width, fields
        last_width = width


def _curvatures(field: NodalField, gradient: Floats) -> tuple[Floats, Floats]:
    """Return two invariants of the Hessian, which in the plane are its eigenvalues. Collective."""
    upper_entries = []
    for axis, derivative in enumerate(gradient):
        upper_entries += list(field.gradient(derivative))[axis:]
    mean, spread = _mean_and_spread(np.array(upper_entries), field.dimension)
    return mean + spread, mean - spread


def _structure_tensor(gradient: Floats) -> Floats:
    """Return the upper entries of ∇u ∇uᵀ / |∇u|, whose trace is the slope."""
    slope = np.linalg.norm(gradient, axis=0).clip(MIN_SLOPE)
    return np.array([a * b / slope for a, b in combinations_with_replacement(gradient, 2)])


def _texture(tensor: Floats, dimension: int) -> tuple[Floats, Floats]:
    """Return how rough the data are by a smoothed structure tensor, and how much they align."""
    mean, spread = _mean_and_spread(tensor, dimension)
    mean = mean.clip(MIN_SLOPE)
    return np.sqrt(mean), np.minimum(spread / mean, dimension)


def _mean_and_spread(upper_entries: Floats, dimension: int) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of the eigenvalues of symmetric tensors.

    `upper_entries` has a field for each entry on or above the diagonal, row after row.
    """
    rows, columns = np.triu_indices(dimension)
    diagonal = upper_entries[rows == columns]
    off_diagonal = upper_entries[rows != columns]
    variance = diagonal.var(axis=0) + np.square(off_diagonal).sum(axis=0) * (2 / dimension)
    return diagonal.mean(axis=0), np.sqrt(variance)

"""Ray casting from the loose ends of curves to the outer boundary of the domain."""

import numpy as np

from fem_strips.geometry.strips import SLACK
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import kernel


def distances_to_boundary(
    boundary: Floats, origins: Floats, directions: Floats, reach: Floats
) -> Floats:
    """Return how far each of n rays goes until it hits the outer boundary.

    Args:
        boundary: The (m, 2, 2) facets of the boundary.
        origins: The (n, 2) points at which the rays start.
        directions: Their (n, 2) unit directions.
        reach: How far each ray may go. If it hits nothing by then, its distance is infinite.
    """
    longest_facet = float(np.linalg.norm(boundary[:, 1] - boundary[:, 0], axis=1).max(initial=0))
    midpoints = sort_into_bins(boundary.mean(axis=1))
    return _cast_rays(midpoints, boundary, longest_facet, origins, directions, reach)


@kernel
def _cast_rays(
    midpoints: Bins,
    facets: Floats,
    longest_facet: float,
    origins: Floats,
    directions: Floats,
    reach: Floats,
) -> Floats:
    """Intersect each ray with the facets whose `midpoints` are near, and keep the first hit."""
    distances = np.full(len(origins), np.inf)
    nearby = np.empty(len(facets), np.int32)
    for i in range(len(origins)):
        x, y = origins[i]
        cos, sin = directions[i]
        count = near(midpoints, x, y, reach[i] + longest_facet / 2, nearby)
        for j in nearby[:count]:
            dx = facets[j, 0, 0] - x
            dy = facets[j, 0, 1] - y
            facet_x = facets[j, 1, 0] - facets[j, 0, 0]
            facet_y = facets[j, 1, 1] - facets[j, 0, 1]
            determinant = cos * facet_y - sin * facet_x
            distance = (dx * facet_y - dy * facet_x) / determinant
            fraction_of_facet = (dx * sin - dy * cos) / determinant
            if -SLACK <= fraction_of_facet <= 1 + SLACK and 0 <= distance <= reach[i]:
                distances[i] = min(distances[i], distance)
    return distances

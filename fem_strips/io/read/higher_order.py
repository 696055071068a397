"""From the values at the nodes of a file's cells to Basix's degrees of freedom.

Formats order these nodes in several ways, and space them evenly or not. Their places tell which.
"""

from typing import Any

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from fem_strips.runtime.arrays import Floats

HIGHEST = 12  # Of the degrees that are tried.
VARIANTS = basix.LagrangeVariant.equispaced, basix.LagrangeVariant.gll_warped


def to_dofs(shape: str, nodes: Floats) -> tuple[int, Floats] | None:
    """The degree, and the (dofs, nodes) matrix; or None if these are no Lagrange cells.

    `nodes` has the places of some cells' nodes, which start with the corners in Basix's order.
    """
    counts = (_element(shape, degree).dim for degree in range(1, HIGHEST))
    degree = next((k for k, count in enumerate(counts, 1) if count >= nodes.shape[1]), HIGHEST)
    if (wanted := _element(shape, degree)).dim != nodes.shape[1]:
        return None
    linear, fits = _element(shape, 1), []
    sizes = np.ptp(nodes, axis=1).max(axis=1)[:, None, None]
    for variant in VARIANTS:
        stored = _element(shape, degree, variant)
        places = linear.tabulate(0, stored.points)[0, :, :, 0] @ nodes[:, : linear.dim]
        misses = np.median(np.linalg.norm(places[:, :, None] - nodes[:, None], axis=3) / sizes, 0)
        dof, node = linear_sum_assignment(misses)
        matrix = np.empty_like(misses)
        matrix[:, node] = stored.tabulate(0, wanted.points)[0, :, :, 0].round(14)
        fits.append((misses[dof, node].sum(), matrix))
    return degree, min(fits, key=lambda fit: fit[0])[1]


def _element(shape: str, degree: int, variant: Any = VARIANTS[1]) -> Any:
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, variant)

"""The paper's equation, with a classifier's probabilities p₀ for its data.

For each phase it solves w (p − p₀) − α div(v ∇p) = 0, where v is small on the edges of the picture.
So an area between edges comes to agree, and small objects go. On the strokes w is large and p₀ is
exact, so that a stroke carries its phase as far as the next edge.
"""

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.scribbles.filter_bank import Responses
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.statistics import quantiles

# The weight w on a stroke. Elsewhere it is 1. Fitted by benchmarks/tune.py.
STROKE_WEIGHT = 300.0
# v has fallen to a quarter at this fraction of the median slope. Fitted by benchmarks/tune.py.
EDGE_SLOPE = 0.3
# The least v, in the middle of a step. Fitted by benchmarks/tune.py.
STRIP_DIFFUSIVITY = 1e-5
# The least v on its flanks. Fitted by benchmarks/tune.py.
FLANK_DIFFUSIVITY = 1.5e-4
# The greatest v. More would only slow the solver down. Fitted by benchmarks/tune.py.
MAX_DIFFUSIVITY = 0.05
# Even in a clean picture, the median slope counts as this. The data have the standard deviation 1.
MIN_MEDIAN_SLOPE = 0.001
# The probabilities are weighed by this power of the phases' fractions. The strokes overstate a rare
# phase, but with the power 1 its thin parts would be lost. Fitted by benchmarks/tune.py.
PRIOR_EXPONENT = 0.5


def weighed_by_fractions(field: NodalField, probabilities: Floats) -> Floats:
    """Weigh each phase's probabilities by a prior, from how much of it there is. Collective.

    The classifier knows no prior, since the strokes have about as much of each phase.
    """
    volumes = np.array([[field.integral(each)] for each in probabilities], np.float32)
    weighed: Floats = probabilities * volumes**PRIOR_EXPONENT
    weighed /= weighed.sum(axis=0)
    return weighed


def diffuse(
    field: NodalField, probabilities: Floats, drawn: Ints, v: Floats, alpha: float
) -> Floats:
    """Smooth the probabilities between the edges. Collective.

    Args:
        field: The nodes.
        probabilities: The (phases, nodes) p₀. They are overwritten.
        drawn: For each node, the row of the phase that is drawn on it, counted from 1. Otherwise 0.
        v: The `diffusivity`.
        alpha: The α, in squared cells.
    """
    is_drawn = drawn > 0
    probabilities[:, is_drawn] = np.eye(len(probabilities))[:, drawn[is_drawn] - 1]
    # The square keeps most of the weight off the cells that merely touch a stroke.
    field.smoother.set_weight(1 + STROKE_WEIGHT * field.cell_means(is_drawn) ** 2)
    field.reset_smoother(alpha)
    field.smoother.operator.set_diffusivity(v)
    probabilities[1:] = field.solve(probabilities[1:])
    probabilities[0] = 1 - probabilities[1:].sum(axis=0)  # The equation keeps their sum.
    field.smoother.set_weight(None)
    return probabilities


def diffusivity(field: NodalField, responses: Responses) -> Floats:
    """Return v on each cell. Collective.

    It falls gradually with the slope, so that a faint border holds p back too. It is least on the
    strips of cells along the middle of the steps, so that each flank joins its own side.
    """
    slope = responses.slope
    (median,) = quantiles(field.smoother.comm, slope[field.is_counted].astype(float), 0.5)
    relative_slope = field.cell_means(slope) / (EDGE_SLOPE * max(median, MIN_MEDIAN_SLOPE))
    is_on_strip = field.cells_with_several(responses.is_convex)
    least = np.where(is_on_strip, STRIP_DIFFUSIVITY, FLANK_DIFFUSIVITY)
    return np.asarray(np.clip((1 + relative_slope**2) ** -2, least, MAX_DIFFUSIVITY))

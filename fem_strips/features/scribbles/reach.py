"""The choice of how far the `diffusion` reaches, which is its α.

A long reach mends a classifier's errors over whole areas. But it washes out a phase whose parts are
small or whose edges are soft, and the strokes show whether there is one.
"""

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.scribbles.filter_bank import Responses
from fem_strips.runtime.arrays import Bools, Floats, Ints

# The α of a long reach, in squared cells. Fitted by benchmarks/tune.py.
LONG_ALPHA = 60_000.0
# The α that removes little more than tiny objects. Fitted by benchmarks/tune.py.
SHORT_ALPHA = 50.0
# Below this probability, the classifier has ruled a phase out.
RULED_OUT = 0.1
# A phase is washed out if, on its own strokes, more than this fraction of what it is averaged with
# has been ruled out. Fitted by benchmarks/tune.py.
MAX_FOREIGN_FRACTION = 0.15
# The relative residual of the trial solves. They only answer yes or no, and so may be rough.
TRIAL_TOLERANCE = 0.05
# Responses up to this width show how a phase looks. Wider ones show its neighbours too.
MAX_FINE_WIDTH = 2


def choose_alpha(
    field: NodalField, probabilities: Floats, drawn: Ints, v: Floats, responses: Responses
) -> float:
    """Return the α of a long reach, unless that would wash out some phase. Collective.

    The first arguments are those of `diffuse`. Here the strokes get no weight of their own, so that
    they show what becomes of the parts of their phase that have none.
    """
    field.reset_smoother(LONG_ALPHA, rtol=TRIAL_TOLERANCE)
    field.smoother.operator.set_diffusivity(v)
    look_alike = _look_alike(field, drawn, responses)
    # The rarest phase is the likeliest to be washed out, and the commonest gains by it.
    rarest_first = np.argsort([field.integral(each) for each in probabilities])
    for row in rarest_first[:-1]:
        # Phases that differ only in place are confused by the classifier, and need the long reach.
        is_foreign = probabilities[look_alike[row]].sum(axis=0) < RULED_OUT
        is_washed_out = field.solve(is_foreign.astype(np.float32)) > MAX_FOREIGN_FRACTION
        washed_out_fractions = field.region_means(drawn, is_washed_out.astype(np.float32))
        # It takes most of a phase's strokes, since corrections are drawn in the hardest places.
        if washed_out_fractions[1 + row] > 0.5:
            return SHORT_ALPHA
    return LONG_ALPHA


def _look_alike(field: NodalField, drawn: Ints, responses: Responses) -> Bools:
    """Tell for each two phases whether no fine response differs by its deviation. Collective."""
    fine = responses.values[responses.widths <= MAX_FINE_WIDTH]
    means = np.column_stack([field.region_means(drawn, each)[1:] for each in fine])
    squares = np.column_stack([field.region_means(drawn, np.square(each))[1:] for each in fine])
    variances = np.maximum(squares - means**2, 0)
    mean_variances = (variances[:, None] + variances) / 2
    look_alike: Bools = np.all(np.square(means[:, None] - means) <= mean_variances, axis=2)
    return look_alike

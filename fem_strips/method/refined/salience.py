"""One number for how much a ridge stands out. From 1 on it is an edge."""

import numpy as np

from fem_strips.method.refined.chains import Chains
from fem_strips.method.refined.cues import Cues
from fem_strips.runtime.arrays import Floats

# The tuned constants, from BSDS500 `train`. Salience is prominence times the other cues to these
# powers, each averaged along the ridge's curve, and times a bonus for a long, smooth curve.
POWERS = {
    "prominence": 1.0,
    "step": 0.2,
    "texture_change": 0.5,
    "grain": 0.2,
    "stripes": -0.9,
    "halo": -1.5,
}
LENGTH_BONUS = 0.65
# The product that makes an edge. Colour channels add to it.
LEAST_IN_GREY, LEAST_IN_COLOUR = 0.51, 0.61
# Curves are averaged this many edge widths far, and each squared radian of turn costs so many.
CHAIN_REACH, BENDING = 60.0, 25.0
# Print and drawings are as busy as texture. Their edges pass by either of these cues alone.
ENOUGH = {"clarity": 5.0, "boldness": 0.37}


def salience(cues: Cues, chains: Chains, is_colour: bool) -> Floats:
    """Collective."""
    product = sum(power * getattr(cues, name) for name, power in POWERS.items())
    alone = [getattr(cues, name) - np.log(enough) for name, enough in ENOUGH.items()]
    means, support = chains.average(np.column_stack([product, *alone]), BENDING)
    means[:, 0] += LENGTH_BONUS * support - np.log(LEAST_IN_COLOUR if is_colour else LEAST_IN_GREY)
    best: Floats = np.exp(means.max(axis=1))
    return best

"""Which ridges are fronts. A smooth field has ridges too, wherever it is steepest."""

import numpy as np

from fem_strips.method.refined.chains import Chains
from fem_strips.method.refined.fit import Fit
from fem_strips.method.refined.ridges import RidgePoints
from fem_strips.runtime.arrays import Bools

# A step bends both ways, by 0.17 of its rise or more. A boundary layer bends one way only.
LEAST_BEND = 0.02
# Beyond the tip of a crack the ridge goes on, ever wider and fainter. A point that is so many times
# as blurred as it could be is dropped if the ridge beside it is so many times as high.
VERY_SOFT, FADING = 2.5, 2.0
# A front changes across itself far faster than along itself, and a stress concentration does not.
# A soft curve is dropped if the logarithm of its height typically changes by this much.
SOFT, UNEVEN = 1.75, 0.25
SHARP = 0.6  # A curve on which f itself is this sharp is not soft. A smooth field has 0.45.


def do_not_fade(points: RidgePoints) -> Bools:
    fades = (points.softness > VERY_SOFT) & (points.rise > np.log(FADING)).any(axis=1)
    stay: Bools = ~fades
    return stay


def are_fronts(points: RidgePoints, chains: Chains, fit: Fit) -> Bools:
    """Collective."""
    behind, ahead = np.where(np.isnan(points.rise), -points.rise[:, ::-1], points.rise).T
    unevenness = np.where(fit.bend < LEAST_BEND, 1, np.abs(ahead - behind) / 2)
    columns = (
        fit.bend - LEAST_BEND,
        np.log(points.softness / SOFT),
        SHARP - fit.sharpness,
        unevenness,
    )
    # One odd point among others is chance, so the whole curve has a say.
    bent, soft, blunt, uneven = chains.average(np.nan_to_num(np.column_stack(columns)), 0)[0].T
    fronts: Bools = (bent >= 0) & ~((soft > 0) & (blunt > 0) & (uneven > UNEVEN))
    return fronts

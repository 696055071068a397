"""Which ridges are fronts. A smooth field has ridges too, wherever it is steepest."""

import numpy as np

from fem_strips.features.edges.chains import Chains
from fem_strips.features.edges.fit import Fit
from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.runtime.arrays import Bools

# A step bends both ways, by 0.17 of its rise or more. A boundary layer bends one way only.
LEAST_BEND = 0.02
# A front changes across itself far faster than along itself, and a stress concentration does not.
# A soft curve is dropped if the logarithm of its height typically changes by this much.
SOFT, UNEVEN = 1.75, 0.25
SHARP = 0.6  # A curve on which f itself is this sharp is not soft. A smooth field has 0.45.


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

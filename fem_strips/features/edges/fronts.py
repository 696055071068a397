"""Which ridges are fronts. A smooth field has ridges too, wherever it is steepest."""

import numpy as np

from fem_strips.features.edges.chains import Chains
from fem_strips.features.edges.fit import SHARP, Fit
from fem_strips.features.edges.salience import CHAIN_REACH
from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.runtime.arrays import Bools

# A step bends both ways, by 0.17 of its rise or more. A boundary layer bends one way only.
LEAST_BEND = 0.02
# A front changes across itself far faster than along itself, and a stress concentration does not.
# A soft curve is dropped if the logarithm of its height typically changes by this much.
SOFT, UNEVEN = 1.75, 0.25
# In a clean field, a curve that is blurred over so many edge widths must be so many blurs long,
# unless it runs from wall to wall.
VAGUE, LONGER = 2.6, 6.0


def are_fronts(points: RidgePoints, chains: Chains, fit: Fit, is_clean: bool) -> Bools:
    """Collective."""
    behind, ahead = np.where(np.isnan(points.rise), -points.rise[:, ::-1], points.rise).T
    is_one_sided = fit.bend < LEAST_BEND
    if is_clean:  # A flat droplet is led all along, and at its feet the wall hides one bend.
        is_one_sided &= chains.average(1.0 - fit.is_led[:, None], 0)[0][:, 0] > 0
    unevenness = np.where(is_one_sided, 1, np.abs(ahead - behind) / 2)
    columns = (
        fit.bend - LEAST_BEND,
        np.log(points.softness / SOFT),
        SHARP - fit.sharpness,
        unevenness,
        points.blur / points.width,
    )
    # One odd point among others is chance, so the whole curve has a say.
    means, support = chains.average(
        np.nan_to_num(np.column_stack(columns)) * ~fit.is_sure[:, None], 0
    )
    bent, soft, blunt, uneven, blur = means.T
    is_short = is_clean & (blur > VAGUE) & (support * CHAIN_REACH < LONGER * blur)
    if is_clean:
        is_tip = chains.is_end & np.isfinite(points.rise).all(axis=1)
        is_short &= chains.average(1.0 * is_tip[:, None], 0)[0][:, 0] > 0
    fronts: Bools = (bent >= 0) & ~((soft > 0) & (blunt > 0) & ((uneven > UNEVEN) | is_short))
    return fronts

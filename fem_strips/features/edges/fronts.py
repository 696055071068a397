"""The test of which ridges are fronts. A smooth field has ridges too, wherever it is steepest.

Boundary layers and stress concentrations are told from fronts by the profiles that `fit.py` has
measured, and by how the ridge's height changes along it. One odd point among others is chance, so
each measure is averaged along the point's chain.
"""

import numpy as np

from fem_strips.features.edges.chains import CHAIN_REACH, Chains
from fem_strips.features.edges.fit import JUMP_SHARPNESS, FrontFit
from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.runtime.arrays import Bools, Floats

# A step bends both ways, by 0.17 of its rise or more. A boundary layer bends one way only.
MIN_BEND = 0.02

# A chain is soft if its softness is above this, unless it lies on a jump of f.
MAX_CRISP_SOFTNESS = 1.75
# A front changes far faster across itself than along itself, and a stress concentration does not.
# So a soft chain is dropped if its mean `_unevenness` is above this.
MAX_UNEVENNESS = 0.25
# In a field without noise, a soft chain whose blur is more than so many edge widths is wide.
WIDE_BLUR = 2.6
# A wide chain must be so many blurs long, unless it has no end inside the domain.
MIN_WIDE_LENGTH = 6.0


def are_fronts(
    points: RidgePoints, chains: Chains, fit: FrontFit, wanted: Bools, is_clean: bool
) -> Bools:
    """Mark the ridge points on fronts, and not in boundary layers or concentrations. Collective.

    Across a front, f is first convex and then concave. A blurred (soft) ridge must also keep its
    height along its length, and in a field without noise be long for its width.

    Args:
        points: This rank's ridge points.
        chains: The links between them.
        fit: What the profiles of f tell about them.
        wanted: Whether to test each point. The others are not marked.
        is_clean: Whether f is a simulated field without noise.
    """
    bends_one_way = fit.bend < MIN_BEND
    if is_clean:  # A flat droplet follows its level all along, and the boundary hides one bend.
        bends_one_way &= chains.any_nearby(~fit.follows_level)
    unevenness = np.where(bends_one_way, 1, _unevenness(points))

    # A point counts as 0, which speaks against no front, if it is confirmed or was not measured.
    measures = np.column_stack(
        [
            fit.bend - MIN_BEND,
            np.log(points.softness / MAX_CRISP_SOFTNESS),
            JUMP_SHARPNESS - fit.sharpness,
            unevenness,
            points.blur / points.width,
        ]
    )
    measures = np.nan_to_num(measures, copy=False)
    measures *= ~fit.is_confirmed[:, None]
    means, support = chains.average(measures, wanted=wanted)
    excess_bend, excess_softness, lack_of_sharpness, mean_unevenness, mean_blur = means.T

    bends_both_ways = excess_bend >= 0
    is_soft = (excess_softness > 0) & (lack_of_sharpness > 0)
    is_suspect = mean_unevenness > MAX_UNEVENNESS
    if is_clean:
        length = support * CHAIN_REACH  # In edge widths, as is the blur.
        is_short = (mean_blur > WIDE_BLUR) & (length < MIN_WIDE_LENGTH * mean_blur)
        is_end_inside = chains.is_end & np.isfinite(points.log_height_ratios).all(axis=1)
        is_suspect |= is_short & chains.any_nearby(is_end_inside)
    fronts: Bools = wanted & bends_both_ways & ~(is_soft & is_suspect)
    return fronts


def _unevenness(points: RidgePoints) -> Floats:
    """Return how much the logarithm of the height changes along the ridge at each point.

    This is a central difference, or a one-sided one where the data end on the other side.
    """
    ratios = points.log_height_ratios
    behind, ahead = np.where(np.isnan(ratios), -ratios[:, ::-1], ratios).T
    change: Floats = np.abs(ahead - behind) / 2
    return change

"""One number for how much a ridge stands out. From 1 on it is an edge."""

from mpi4py import MPI

import numpy as np

from fem_strips.features.edges.chains import Chains
from fem_strips.features.edges.cues import Cues
from fem_strips.features.edges.enclosure import Jumps
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.statistics import mean

# The tuned constants, from BSDS500 `train`. Salience is a product of the cues, each averaged along
# the ridge's curve, and of a bonus for a long, smooth curve. These are their powers before the
# re-solve, and after it.
POWERS = {
    "prominence": (1.0, 1.0),
    "step": (0.2, 0.17),
    "texture_change": (0.5, 0.15),
    "grain": (0.2, 0.1),
    "stripes": (-0.9, -0.7),
    "halo": (-1.5, -1.5),
}
LENGTH_BONUS = 0.65
# The product that makes an edge. Colour channels add to it.
LEAST_IN_GREY, LEAST_IN_COLOUR = (0.51, 1.3), (0.61, 1.45)
# The jumps after the re-solve are further factors: the power of each, and a floor below which it
# means nothing. The first two count against their means over all ridges.
JUMPS = {
    "value": (0.1, 0.003),
    "chroma": (0.2, 0.001),
    "texture": (0.16, 0.03),
    "place": (0.5, 0.3),
}
# An object in the very middle of its ground has the same centre. A jump of 1 counts as this far.
VALUE_AS_PLACE = 15.0
# Curves are averaged this many edge widths far, and each squared radian of turn costs so many.
CHAIN_REACH, BENDING = 60.0, 25.0
# Print and drawings are as busy as texture, and a faint step between flat grains is no outline in a
# photograph. Such edges pass by any of these cues alone.
ENOUGH = {"clarity": 5.0, "boldness": 0.37, "distinctness": 1.15}
# The boldest texture of a photograph is bolder than that, so up to this factor more is asked for,
# unless this share of all ridges is bold.
RARE_BOLDNESS, DRAWING = 1.3, 0.3
BEYOND_DOUBT = 2.0  # If one such cue gives every ridge this salience, no re-solve is needed.


class Salience:
    """Construction and `after_re_solve` are collective."""

    def __init__(self, comm: MPI.Comm, cues: Cues, chains: Chains, is_colour: bool) -> None:
        products = np.transpose(list(POWERS.values())) @ [getattr(cues, name) for name in POWERS]
        alone = [getattr(cues, name) - np.log(enough) for name, enough in ENOUGH.items()]
        means, support = chains.average(np.column_stack([*products, *alone]), BENDING)
        least = LEAST_IN_COLOUR if is_colour else LEAST_IN_GREY
        self._before, self._after = (
            means[:, :2] + LENGTH_BONUS * support[:, None] - np.log(least)
        ).T
        clear, bold, distinct = means[:, 2:].T
        bold -= np.log(RARE_BOLDNESS) * max(1 - mean(comm, bold > 0) / DRAWING, 0)
        self._at_least = np.max([clear, bold, distinct], axis=0)
        self._comm, self._chains = comm, chains
        self.is_settled = not comm.allreduce((self._at_least < np.log(BEYOND_DOUBT)).sum())

    def before_re_solve(self) -> Floats:
        best: Floats = np.exp(np.maximum(self._before, self._at_least))
        return best

    def after_re_solve(self, jumps: Jumps) -> Floats:
        jumps = jumps._replace(place=jumps.place + VALUE_AS_PLACE * jumps.value)
        total = self._after.copy()
        for name, (power, floor) in JUMPS.items():
            jump = getattr(jumps, name) + floor
            factor = np.log(jump / mean(self._comm, jump) if name in ("value", "chroma") else jump)
            if name == "place":
                factor = self._chains.average(factor[:, None], BENDING)[0][:, 0]
            total += power * factor
        best: Floats = np.exp(np.maximum(total, self._at_least))
        return best

"""One number for how much a ridge stands out. From 1 on it is an edge."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.method.refined.chains import Chains
from fem_strips.method.refined.cues import Cues
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.parallel import mean

# The tuned constants, from BSDS500 `train`. Salience is prominence times the other cues to these
# powers, each averaged along the ridge's curve, and times a bonus for a long, smooth curve.
POWERS = {"prominence": 1.0, "texture_change": 0.3, "stripes": -0.9, "halo": -1.5}
LENGTH_BONUS = 0.7
# The product that makes an edge. Colour channels add to it.
LEAST_IN_GREY, LEAST_IN_COLOUR = 1.93, 2.31
# The re-solve multiplies it by the jump, over a usual one, to a power. A usual jump lies between
# that of most photographs and the mean of this picture, by this share. Less than the floor is none.
JUMP_POWER, USUAL_JUMP, OWN_SHARE, JUMP_FLOOR = 0.48, 0.021, 0.6, 0.003
# Curves are averaged this many edge widths far, and each squared radian of turn costs so many.
CHAIN_REACH, BENDING = 60.0, 25.0
# Print and drawings are as busy as texture. Their edges pass by either of these cues alone.
ENOUGH = {"clarity": 5.0, "boldness": 0.37}


class Salience(NamedTuple):
    by_cues: Floats
    at_least: Floats  # By those that are enough alone.

    @classmethod
    def of(cls, cues: Cues, chains: Chains, is_colour: bool) -> "Salience":
        """Collective."""
        product = sum(power * getattr(cues, name) for name, power in POWERS.items())
        alone = [getattr(cues, name) - np.log(enough) for name, enough in ENOUGH.items()]
        means, support = chains.average(np.column_stack([product, *alone]), BENDING)
        by_cues = np.exp(means[:, 0] + LENGTH_BONUS * support)
        least = LEAST_IN_COLOUR if is_colour else LEAST_IN_GREY
        return cls(by_cues / least, np.exp(means[:, 1:].max(axis=1)))

    def before_re_solve(self) -> Floats:
        best: Floats = np.maximum(*self)
        return best

    def after_re_solve(self, comm: MPI.Comm, jumps: Floats) -> Floats:
        """Collective."""
        usual = USUAL_JUMP ** (1 - OWN_SHARE) * (mean(comm, jumps) + JUMP_FLOOR) ** OWN_SHARE
        gain = ((jumps + JUMP_FLOOR) / usual) ** JUMP_POWER
        best: Floats = np.maximum(self.by_cues * gain, self.at_least)
        return best

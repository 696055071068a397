"""The salience of a ridge point: one number for how much it stands out. From 1 on it is an edge.

It is a product of powers of the `Cues`, each averaged along the point's chain, and of a bonus for a
long, smooth chain. After the far solve, powers of the `Jumps` are further factors. The work is done
on logarithms, where these products are sums.
"""

from mpi4py import MPI

import numpy as np

from fem_strips.features.edges.chains import Chains
from fem_strips.features.edges.cues import Cues
from fem_strips.features.edges.far_solve import Jumps
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.statistics import mean

# The power of each cue, without the jumps and with them. Fitted by benchmarks/tune.py.
CUE_POWERS = {
    "prominence": (1.0, 1.0),
    "step": (0.2, 0.17),
    "texture_change": (0.5, 0.15),
    "grain": (0.2, 0.1),
    "stripes": (-0.9, -0.7),
    "halo": (-1.5, -1.5),
}
# The product that has the salience 1, without the jumps and with them.
# Fitted by benchmarks/tune.py.
EDGE_PRODUCTS_IN_GREY = (0.525, 1.35)
# The same for a picture in colour, which adds to every product. Fitted by benchmarks/tune.py.
EDGE_PRODUCTS_IN_COLOUR = (0.63, 1.5)

# This is added to the logarithm, in full if the chain is long and straight.
# Fitted by benchmarks/tune.py.
LENGTH_BONUS = 0.65
# The averages reach less far along a chain that bends: see `Chains.average`.
# Fitted by benchmarks/tune.py.
BENDING_COST = 25.0

# The power of the jump in chroma, or in a grey picture in value. Fitted by benchmarks/tune.py.
CHROMA_JUMP_POWER = 0.3
# This is added to that jump, to keep its logarithm finite.
CHROMA_JUMP_FLOOR = 0.001
# The power of the jump in the amount of fine detail. Fitted by benchmarks/tune.py.
TEXTURE_JUMP_POWER = 0.16
# This is added to that jump, or a faint step between equal textures would be lost.
# Fitted by benchmarks/tune.py.
TEXTURE_JUMP_FLOOR = 0.03
# The power of the jump in position. Fitted by benchmarks/tune.py.
POSITION_JUMP_POWER = 0.5
# A jump in position of fewer squares than this means nothing. Fitted by benchmarks/tune.py.
POSITION_JUMP_FLOOR = 0.3
# An object in the very middle of its background has the same centre, and so no jump in position.
# A jump in value of one contrast therefore counts as one in position of so many squares.
# Fitted by benchmarks/tune.py.
POSITION_PER_VALUE = 15.0

# Print and drawings are as busy as texture, and a step between flat grains can be fainter than any
# outline in a photograph. So each of three cues alone gives the salience 1 at some value.
# The value for an edge between flat sides. Fitted by benchmarks/tune.py.
SUFFICIENT_CLARITY = 5.0
# The value for a high step, in contrasts. Fitted by benchmarks/tune.py.
SUFFICIENT_BOLDNESS = 0.37
# The value for an edge in a picture of uniform areas. Fitted by benchmarks/tune.py.
SUFFICIENT_DISTINCTNESS = 1.15
# The boldest texture of a photograph is bolder than that. So where bold points are rare, up to this
# factor more is needed. Fitted by benchmarks/tune.py.
RARE_BOLDNESS_FACTOR = 1.3
# If this fraction of all points is bold, no more is needed. Fitted by benchmarks/tune.py.
BOLD_FRACTION_OF_DRAWING = 0.3
# If those three cues give every point this salience, the far solve is skipped.
CERTAIN_SALIENCE = 2.0


class Salience:
    """The averaged cues of this rank's ridge points, which give their salience.

    Making it is collective.

    Attributes:
        needs_far_solve: Whether any rank has a point that is not certain to be an edge.
    """

    def __init__(self, comm: MPI.Comm, cues: Cues, chains: Chains, is_colour: bool) -> None:
        self._comm = comm
        self._chains = chains

        # The cues are logarithms, so a product of their powers is a weighted sum. There is one
        # product for use before the far solve, and one that its jumps will complete.
        powers = np.transpose(list(CUE_POWERS.values()))
        without_jumps, with_jumps = powers @ [getattr(cues, name) for name in CUE_POWERS]
        columns = [
            without_jumps,
            with_jumps,
            cues.clarity - np.log(SUFFICIENT_CLARITY),
            cues.boldness - np.log(SUFFICIENT_BOLDNESS),
            cues.distinctness - np.log(SUFFICIENT_DISTINCTNESS),
        ]
        means, support = chains.average(np.column_stack(columns), BENDING_COST)
        without_jumps, with_jumps, clarity, boldness, distinctness = means.T

        bonus = LENGTH_BONUS * support
        edge_products = EDGE_PRODUCTS_IN_COLOUR if is_colour else EDGE_PRODUCTS_IN_GREY
        edge_without_jumps, edge_with_jumps = np.log(edge_products)
        self._log_without_jumps = without_jumps + bonus - edge_without_jumps
        self._log_awaiting_jumps = with_jumps + bonus - edge_with_jumps

        bold_fraction = mean(comm, boldness > 0)
        rarity = max(1 - bold_fraction / BOLD_FRACTION_OF_DRAWING, 0)
        boldness -= np.log(RARE_BOLDNESS_FACTOR) * rarity
        self._log_by_single_cue = np.max([clarity, boldness, distinctness], axis=0)

        is_uncertain = self._log_by_single_cue < np.log(CERTAIN_SALIENCE)
        self.needs_far_solve = bool(comm.allreduce(is_uncertain.sum()) > 0)

    def from_cues(self) -> Floats:
        """Return each point's salience from its cues alone. From 1 on, a point is an edge."""
        return self._salience(self._log_without_jumps)

    def from_cues_and_jumps(self, jumps: Jumps) -> Floats:
        """Return each point's final salience, given the `jumps` of the far solve. Collective."""
        chroma = jumps.chroma + CHROMA_JUMP_FLOOR
        texture = jumps.texture + TEXTURE_JUMP_FLOOR
        position = jumps.position + POSITION_PER_VALUE * jumps.value + POSITION_JUMP_FLOOR

        log_product = self._log_awaiting_jumps.copy()
        log_product += CHROMA_JUMP_POWER * np.log(chroma / mean(self._comm, chroma))
        log_product += TEXTURE_JUMP_POWER * np.log(texture)
        log_product += POSITION_JUMP_POWER * self._chains.mean(np.log(position), BENDING_COST)
        return self._salience(log_product)

    def _salience(self, log_product: Floats) -> Floats:
        """Return exp(`log_product`), or the salience that one cue alone gives if that is more."""
        salience: Floats = np.exp(np.maximum(log_product, self._log_by_single_cue))
        return salience

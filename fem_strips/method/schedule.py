"""The batches of Algorithm 2: how many strips go in between two solves, and when the loop ends.

The paper's batches have a fixed size n_max, and end in a long tail of solves that each add only a
few strips. Unless the user gives `n_max`, we place a fixed number of batches instead, each chosen
among a fraction of the candidates.
"""

from dataclasses import dataclass

from fem_strips.method.options import Options
from fem_strips.method.parameters import Parameters

# The published methods choose each batch among this fraction of the candidates, the steepest.
# Small early batches cut the strong edges first, so that their flanks have flattened before their
# turn comes.
PUBLISHED_FRACTIONS = (0.08, 0.25, 0.55, 1.0)
# The candidates of `refined` lie on ridges and not on their flanks, so one batch is enough.
REFINED_FRACTIONS = (1.0,)
# Without `n_max`, no further batch is tried after this many solves.
MAX_SOLVES = 12


@dataclass(frozen=True)
class Schedule:
    """The plan for the batches of one run.

    Attributes:
        fractions: For each batch, the fraction of the candidates that it is chosen among. If this
            is None, batches of `n_max` strips follow each other until no candidate is left.
        is_guarded: Whether a batch is taken back unless it lowers J_ε.
    """

    fractions: tuple[float, ...] | None
    is_guarded: bool

    @classmethod
    def of(cls, parameters: Parameters, given: Options) -> "Schedule":
        """Plan a run with these `parameters`, of which the user has set those in `given`."""
        fractions: tuple[float, ...] | None
        if parameters.n_max is not None:
            fractions = None
        elif parameters.method == "refined":
            fractions = REFINED_FRACTIONS
        else:
            fractions = PUBLISHED_FRACTIONS
        # The paper's rule and a user's own threshold both admit strips that do not pay their price.
        is_guarded = parameters.rule == "finite" and "threshold" not in given
        return cls(fractions, is_guarded)

    def allows_batch(self, kept: int, taken_back: int) -> bool:
        """Tell whether another batch may be tried, after so many were kept and taken back."""
        if self.fractions is None:
            return True
        solves = 1 + kept + taken_back  # The first solve has no strips.
        return kept < len(self.fractions) and solves < MAX_SOLVES

    def fraction(self, iteration: int) -> float:
        """Return the fraction of the candidates for the batch with this index, counted from 0."""
        return 1.0 if self.fractions is None else self.fractions[iteration]

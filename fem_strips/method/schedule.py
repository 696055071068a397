"""How many strips go in between two solves."""

from dataclasses import dataclass

from fem_strips.method.options import Options, Parameters

# Each batch is chosen among this share of the candidates, the steepest. Small early batches cut
# the strong edges first, so that their flanks have flattened before their turn comes.
PUBLISHED_SHARES = (0.08, 0.25, 0.55, 1.0)
AT_ONCE = (1.0,)  # Ridges have no flanks.
MOST_SOLVES = 12


@dataclass(frozen=True)
class Schedule:
    shares: tuple[float, ...] | None  # None: batches of n_max, until no candidate is left.
    is_guarded: bool  # Whether a batch that raises J_ε is taken back.

    @classmethod
    def of(cls, parameters: Parameters, given: Options) -> "Schedule":
        shares = AT_ONCE if parameters.method == "refined" else PUBLISHED_SHARES
        return cls(
            shares=shares if parameters.n_max is None else None,
            is_guarded=parameters.rule == "finite" and "threshold" not in given,
        )

    def share(self, batches: int, taken_back: int) -> float:
        """The share for the next batch, or 0 at the end."""
        if self.shares is None:
            return 1.0
        if batches >= len(self.shares) or 1 + batches + taken_back >= MOST_SOLVES:
            return 0.0
        return self.shares[batches]

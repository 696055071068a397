"""The size of a run on a grid and the memory that it needs, worked out before a value is read."""

from typing import NamedTuple

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import Source
from fem_strips.method.request import Request
from fem_strips.runtime.stack.petsc_options import options_need_matrix


class RunPlan(NamedTuple):
    """How large a run on a grid is."""

    scaling: Scaling
    peak_bytes: int  # An estimate for all ranks together, without the decoding of the file.
    bytes_per_rank: int  # A rank's part of that.


def plan_run(
    budget: MemoryBudget, source: Source, request: Request, scale: float | None
) -> RunPlan:
    """Plan a run on a `source`, after its reduction by any `scale`.

    Raises:
        ValueError: For a bad `scale`, or if the run cannot fit in the `budget`.
    """
    scaling = Scaling.of(source.layout.size, scale)
    peak_bytes = budget.require(
        source,
        scaling.reduced,
        has_matrix=options_need_matrix(request.petsc_options),
        has_scribbles=request.scribbles is not None,
    )
    return RunPlan(scaling, peak_bytes, bytes_per_rank=peak_bytes // budget.ranks)

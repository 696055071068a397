"""The estimate of a run's memory, which Python and the command share."""

import numpy as np
import pytest
from support import square

import fem_strips
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.source import Source
from fem_strips.method.request import Request
from fem_strips.pipeline.grids.run_plan import plan_run


def test_a_weight_is_refused_where_the_data_alone_just_fit(monkeypatch):
    image = square()
    unlimited = MemoryBudget(per_rank=0, ranks=1, is_binding=False)
    plan = plan_run(unlimited, Source.of(image), Request.of({}), scale=None)
    tight = MemoryBudget(per_rank=plan.peak_bytes, ranks=1)
    monkeypatch.setattr(MemoryBudget, "of", lambda *arguments, **keywords: tight)

    assert fem_strips.detect(image).edges.any()
    with pytest.raises(ValueError, match="pixels need about"):
        fem_strips.detect(image, weight=np.ones(image.shape))

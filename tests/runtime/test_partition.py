from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_strips.runtime.mpi.partition import GridPartition

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


@settings(max_examples=15)
@given(st.integers(2, 12), st.integers(2, 12), st.integers(0, 1000))
def test_each_rank_can_fetch_any_rows(rows, columns, seed):
    random = np.random.default_rng(seed)
    image = random.random((2 * rows, columns, 2))[::2]  # It is not contiguous.
    partition = GridPartition.of((rows, columns), comm.size)
    ends = random.integers(0, rows + 1, (comm.size, 2))[comm.rank]
    wanted = slice(int(ends.min()), int(ends.max()))
    band = partition.fetch_rows(comm, image[partition.held(comm.rank)], wanted)
    assert np.array_equal(band, image[wanted])

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_strips.runtime.arrays.boxes import even_slice
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.sorting import among_first, global_sort

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(0, 30), st.sampled_from([1, 3, 2**40]), st.integers(0, 35))
def test_distributed_rows_have_the_order_of_a_stable_sort(seed, rows, spread, count):
    random = np.random.default_rng(seed)
    keys = random.integers(-spread, spread, (rows, 3))
    own = np.flatnonzero(np.sort(random.integers(0, comm.size, rows)) == comm.rank)
    expected = sorted(range(rows), key=lambda i: keys[i].tolist())

    chosen = own[among_first(comm, keys[own], count)]
    assert set(allgather(comm, chosen)) == set(expected[:count])

    part = global_sort(comm, keys[own], own)
    assert part.tolist() == expected[even_slice(rows, comm.rank, comm.size)]

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_strips.runtime.arrays.boxes import share
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.margins import Margins
from fem_strips.runtime.mpi.partition import Partition
from fem_strips.runtime.mpi.sorting import among_first, sorted_across

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(0, 30), st.sampled_from([1, 3, 2**40]), st.integers(0, 35))
def test_spread_rows_have_the_order_of_a_stable_sort(seed, rows, spread, count):
    random = np.random.default_rng(seed)
    keys = random.integers(-spread, spread, (rows, 3))
    own = np.flatnonzero(np.sort(random.integers(0, comm.size, rows)) == comm.rank)
    expected = sorted(range(rows), key=lambda i: keys[i].tolist())
    assert set(allgather(comm, own[among_first(comm, keys[own], count)])) == set(expected[:count])
    part = sorted_across(comm, keys[own], own)
    assert part.tolist() == expected[share(rows, comm.rank, comm.size)]


@settings(max_examples=20)
@given(st.integers(2, 12), st.integers(2, 12), st.integers(1, 6))
def test_a_margin_holds_the_pixels_around_a_block_however_thin_the_others_are(rows, columns, width):
    image = 1.0 + np.arange(rows * columns).reshape(rows, columns)
    partition = Partition.of(image.shape, comm.size)
    padding, (down, across) = Margins(comm, partition, width), partition.owned(comm.rank)
    padded = padding.zeros(float)
    padding.fill(padded, image[down, across])
    expected = np.pad(image, width)[down.start :, across.start :][: len(padded), : len(padded.T)]
    assert np.array_equal(padded, expected * (comm.rank < partition.count))

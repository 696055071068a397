from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_strips.runtime.mpi.margins import Margins
from fem_strips.runtime.mpi.partition import GridPartition

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


@settings(max_examples=20)
@given(st.integers(2, 12), st.integers(2, 12), st.integers(1, 6))
def test_a_margin_holds_the_pixels_around_a_block_however_thin_the_others_are(rows, columns, width):
    image = 1.0 + np.arange(rows * columns).reshape(rows, columns)
    partition = GridPartition.of(image.shape, comm.size)
    owned = partition.owned(comm.rank)
    margins = Margins(comm, partition, width)
    padded = margins.zeros(float)
    margins.fill(padded, image[owned])

    with_margin = tuple(slice(side.start, side.stop + 2 * width) for side in owned)
    expected = np.pad(image, width)[with_margin]
    if comm.rank >= partition.count:  # A rank without a block fetches nothing.
        expected[:] = 0
    assert np.array_equal(padded, expected)

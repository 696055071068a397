from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_strips.geometry.strips import EDGEL
from fem_strips.runtime.memory import machine_memory
from fem_strips.runtime.mpi.collectives import exchange, gather

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD

# The dtype and the shape of a row.
KINDS = st.sampled_from([(bool, ()), (float, (3,)), ("i4", (2, 2)), (EDGEL, ())])


def sample_rows(count, dtype, shape):
    """Make rows that differ, in an array that is not contiguous."""
    values = np.arange(2 * count * int(np.prod(shape))).reshape(2 * count, *shape)
    return (values % 7).astype(dtype)[::2]


@settings(max_examples=15)
@given(st.lists(st.integers(0, 5), min_size=comm.size, max_size=comm.size), KINDS, st.booleans())
def test_gathered_rows_arrive_in_rank_order_and_only_where_wanted(counts, kind, to_last):
    whole = sample_rows(sum(counts), *kind)
    own = np.split(whole, np.cumsum(counts))[comm.rank]
    root = comm.size - 1 if to_last else None
    gathered = gather(comm, own, root)
    assert np.array_equal(gathered, whole if root in (None, comm.rank) else whole[:0])


@settings(max_examples=15)
@given(st.integers(0, 1000), KINDS)
def test_exchanged_rows_reach_their_ranks(seed, kind):
    whole = sample_rows(20, *kind)
    sender, receiver = np.random.default_rng(seed).integers(0, comm.size, (2, len(whole)))
    order = np.lexsort([receiver, sender])
    whole = whole[order]
    sender = sender[order]
    receiver = receiver[order]
    sent = np.bincount(receiver[sender == comm.rank], minlength=comm.size)
    incoming = exchange(comm, whole[sender == comm.rank], sent)
    assert np.array_equal(incoming, whole[receiver == comm.rank])


@pytest.mark.skipif(comm.size != 2 or machine_memory() < 8e9, reason="for two ranks and 8 GB")
def test_a_message_may_exceed_two_gibibytes():
    part = np.zeros((comm.rank * (2**15 + 1), 2**16), np.uint8)
    part[:, -1] = 5
    whole = gather(comm, part, root=0)
    assert whole.nbytes == (2**31 + 2**16 if comm.rank == 0 else 0)
    assert (whole[:, -1] == 5).all()

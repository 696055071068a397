"""Every rank draws the items of all ranks, and works out the answer without communicating."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from fem_strips.runtime.mpi.communicator import SERIAL
from fem_strips.runtime.mpi.shared_items import SharedItems, global_components, global_numbering

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


# There are so few keys that ranks often have the same. Different keys with the same sum meet on
# one host, and the large ones overflow in the hash.
KEY = st.tuples(st.sampled_from([-1, 0, 1, 2**40]), st.integers(0, 2))

# A list of distinct keys for each rank. Any of them may be empty.
KEYS_OF_RANKS = st.lists(st.lists(KEY, unique=True), min_size=comm.size, max_size=comm.size)

SEED = st.integers(0, 1000)


def as_rows(keys):
    return np.array(keys, np.int64).reshape(-1, 2)


@pytest.mark.parametrize(
    ("operation", "dtype", "row_shape"),
    [(np.add, np.int32, ()), (np.minimum, float, (3,)), (np.logical_or, bool, ())],
)
@settings(max_examples=20)
@given(KEYS_OF_RANKS, SEED)
def test_each_copy_gets_the_reduction_of_all(operation, dtype, row_shape, keys_of_ranks, seed):
    random = np.random.default_rng(seed)
    greatest = 1 if dtype is bool else 1000
    values_of_ranks = [
        random.integers(0, greatest + 1, (len(keys), *row_shape)).astype(dtype)
        for keys in keys_of_ranks
    ]
    expected = {}
    for keys, values in zip(keys_of_ranks, values_of_ranks, strict=True):
        for key, value in zip(keys, values, strict=True):
            expected[key] = operation(expected[key], value) if key in expected else value

    own_keys = keys_of_ranks[comm.rank]
    reduced = SharedItems(comm, as_rows(own_keys)).reduce(values_of_ranks[comm.rank], operation)
    assert reduced.dtype == dtype
    assert reduced.tolist() == [expected[key].tolist() for key in own_keys]


@settings(max_examples=30)
@given(KEYS_OF_RANKS, SEED)
def test_items_are_numbered_in_the_order_of_their_first_copies(keys_of_ranks, seed):
    # Each rank also has items that are not shared, which lie anywhere among the others.
    random = np.random.default_rng(seed)
    items_of_ranks = []
    for rank, keys in enumerate(keys_of_ranks):
        items = keys + [f"item {k} of rank {rank}" for k in range(random.integers(4))]
        random.shuffle(items)
        items_of_ranks.append(items)

    number_of_item = {}
    offsets = [0]
    for items in items_of_ranks:
        for item in items:
            number_of_item.setdefault(item, len(number_of_item))
        offsets.append(len(number_of_item))

    own_items = items_of_ranks[comm.rank]
    own_keys = keys_of_ranks[comm.rank]
    shared = np.array([own_items.index(key) for key in own_keys], int)
    numbering = global_numbering(comm, len(own_items), shared, as_rows(own_keys))
    assert numbering.numbers.tolist() == [number_of_item[item] for item in own_items]
    assert numbering.offsets.tolist() == offsets


@settings(max_examples=30)
@given(KEYS_OF_RANKS, SEED)
def test_components_with_an_item_in_common_are_joined(keys_of_ranks, seed):
    # A component may have several shared items or none, and a rank without items no component.
    random = np.random.default_rng(seed)
    counts = [random.integers(1 if keys else 0, 8) for keys in keys_of_ranks]
    components_of_ranks = [
        random.integers(0, count, len(keys))
        for count, keys in zip(counts, keys_of_ranks, strict=True)
    ]

    # The nodes of this graph are the components of all ranks.
    offsets = np.cumsum([0, *counts])
    are_joined = np.zeros((offsets[-1], offsets[-1]), bool)
    last_node_with = {}
    for rank, keys in enumerate(keys_of_ranks):
        for key, node in zip(keys, offsets[rank] + components_of_ranks[rank], strict=True):
            are_joined[node, last_node_with.get(key, node)] = True
            last_node_with[key] = node
    _, expected = connected_components(are_joined, directed=False)

    own_keys = as_rows(keys_of_ranks[comm.rank])
    found = global_components(comm, counts[comm.rank], components_of_ranks[comm.rank], own_keys)
    assert found.tolist() == expected[offsets[comm.rank] : offsets[comm.rank + 1]].tolist()


@pytest.mark.skipif(comm.size == 1, reason="one rank would have two copies of an item")
def test_a_component_may_wind_back_and_forth_through_all_ranks():
    # The links of a chain are dealt out like cards. Link k has the items k and k + 1.
    links = np.arange(comm.rank, 4 * comm.size, comm.size)
    keys = np.concatenate([links, links + 1])[:, None]
    link_of_item = np.tile(np.arange(len(links)), 2)
    assert global_components(comm, len(links), link_of_item, keys).tolist() == [0] * len(links)


def test_data_that_are_not_distributed_need_no_communicator():
    keys = as_rows([(5, 1), (2, 0)])
    assert SharedItems(SERIAL, keys).reduce(np.array([7, 8]), np.add).tolist() == [7, 8]
    assert global_numbering(SERIAL, 3, np.array([2, 0]), keys).numbers.tolist() == [0, 1, 2]
    assert global_components(SERIAL, 3, np.array([1, 1]), keys).tolist() == [0, 1, 2]

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_strips.runtime.arrays.union_find import components


@given(st.lists(st.tuples(*[st.integers(0, 29)] * 2), max_size=40))
def test_the_components_and_their_order_are_scipys(pairs):
    pairs = np.array(pairs, int).reshape(-1, 2)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(30, 30))
    assert np.array_equal(components(30, pairs), connected_components(graph, directed=False)[1])

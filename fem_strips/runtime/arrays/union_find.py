"""Connected components, also of links that compiled loops find one by one and never store."""

import numpy as np

from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.compiling.kernels import inline, kernel


def components(count: int, pairs: Ints) -> Ints:
    """For each of `count` nodes, the number of the component that the `pairs` join it to."""
    return _components(count, np.array(pairs, np.int64, order="C"))


@kernel
def _components(count: int, pairs: Ints) -> Ints:
    parent = np.arange(count, dtype=np.int32)
    for k in range(len(pairs)):
        unite(parent, pairs[k, 0], pairs[k, 1])
    return numbered(parent)


@inline
def unite(parent: Ints, a: int, b: int) -> None:
    """At first each node is its own `parent`. A parent never comes after its child."""
    first, second = _root(parent, a), _root(parent, b)
    parent[max(first, second)] = min(first, second)


@inline
def _root(parent: Ints, node: int) -> int:
    at = node
    while parent[at] != at:
        parent[at] = parent[parent[at]]
        at = parent[at]
    return at


@kernel
def numbered(parent: Ints) -> Ints:
    """The components from 0, in the order of their first nodes. They take the place of `parent`."""
    count = 0
    for node in range(len(parent)):
        is_root = parent[node] == node
        parent[node] = count if is_root else parent[parent[node]]
        count += is_root
    return parent

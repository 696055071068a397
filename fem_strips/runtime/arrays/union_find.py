"""Connected components of a graph on one rank, by union-find with path halving.

`components` takes a list of edges. A kernel that finds its edges one by one need not store them: it
starts from `parent = np.arange(count)`, calls `unite` for each edge, and ends with
`number_components`. A node's parent never comes after it, so the root of a component is its first
node.
"""

import numpy as np

from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.compiling.kernels import inline, kernel


def components(count: int, pairs: Ints) -> Ints:
    """Return the component of each of `count` nodes, given the (n, 2) `pairs` that edges join.

    The components are numbered from 0, in the order of their first nodes.
    """
    # Each dtype and each memory layout would cost another compilation.
    return _components(count, np.array(pairs, np.int64, order="C"))


@kernel
def _components(count: int, pairs: Ints) -> Ints:
    parent = np.arange(count, dtype=np.int32)
    for k in range(len(pairs)):
        unite(parent, pairs[k, 0], pairs[k, 1])
    return number_components(parent)


@inline
def unite(parent: Ints, a: int, b: int) -> None:
    """Join the components of the nodes `a` and `b`."""
    root_of_a = _root(parent, a)
    root_of_b = _root(parent, b)
    parent[max(root_of_a, root_of_b)] = min(root_of_a, root_of_b)


@inline
def _root(parent: Ints, node: int) -> int:
    """Return the root of the component of `node`, and halve the path to it on the way."""
    ancestor = node
    while parent[ancestor] != ancestor:
        parent[ancestor] = parent[parent[ancestor]]
        ancestor = parent[ancestor]
    return ancestor


@kernel
def number_components(parent: Ints) -> Ints:
    """Overwrite `parent` with the number of each node's component, and return it.

    The components are numbered from 0, in the order of their first nodes.
    """
    count = 0
    for node in range(len(parent)):
        is_root = parent[node] == node
        # A parent comes before its child, so its entry holds their component's number already.
        parent[node] = count if is_root else parent[parent[node]]
        count += is_root
    return parent

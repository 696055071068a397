"""The local changes that turn the stairs of the first mesh into smooth borders with few nodes.

`sweeps` visits the nodes of a patch, and either removes each by `collapsing` or moves it by
`smoothing`. Between its passes, `volumes` gives the regions their volumes back. In a periodic box,
`gluing` lets opposite sides change as one.

Every change must pass the test of the cells' shapes in `quality`. A collapse must also meet the
`link_condition`, which keeps the connections. `triple_lines` finds where a line is still jagged.

The kernels work on the *star* of one node at a time, which is the set of cells round it. `stars`
lists those cells into a buffer and returns their number, which the other functions take as `count`.
The star is *measured* once it also has its *spokes*, the vectors from the node to its neighbours.
"""

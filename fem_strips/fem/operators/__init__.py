"""The operator A = M + K(v) of the smoothing problem, as a sparse matrix or as a stencil.

`interface` says what an operator does. `assembled` serves any mesh, and `matrix_free` serves grids
of pixels or voxels. The other modules are the parts of `matrix_free`.
"""

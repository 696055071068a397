"""From a label at each node or cell to the borders between the regions, in any dimension.

A `Labelling` says where the borders cross the edges of a graph. `patterns` joins those crossings
within one cell, `marching` applies the patterns to all cells, and `stitching` makes `Borders` of
the result. `smooth_voxels` chooses the crossings for labelled voxels. For labelled cells, `facets`
gives the borders directly. `stairs` smooths borders that step along the cells of a mesh.
"""

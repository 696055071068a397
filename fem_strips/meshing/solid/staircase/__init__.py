"""The first mesh, which has the voxels' connections by construction, and stairs for its borders.

`first_mesh` has the steps:

1. `surfels` samples the smooth borders.
2. `octree` joins voxels into cubes. At a border it does so only if `flatness` finds no detail
   there, and if `simple_voxels` finds that no connection changes.
3. `cube_cells` fills the cubes with tetrahedra, and `bridges` adds the few connections that the
   voxels lack.
4. `fitting` gives each node on the stairs the planes of the smooth border that it is to move to.
   For a node on a triple line, those come from `spheres`.
"""

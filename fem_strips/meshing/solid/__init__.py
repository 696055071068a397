"""Tetrahedra that connect what the regions connect, and nothing else.

The mesh starts right by construction, and every change keeps it so. `tetrahedra` has the steps:

1. `sources` presents the regions as labelled voxels with smooth borders.
2. `octree` joins voxels into cubes, wherever that changes no connection.
3. `cube_cells` fills the cubes with tetrahedra, whose borders are stairs.
4. `remeshing` moves the nodes onto the smooth borders and removes those that are not needed, and
   `volumes` gives each region its volume back.
5. `selection` leaves out what is not wanted, and `distribution` makes a DOLFINx mesh.

Steps 3 and 4 work on one tile of the box at a time. See `tiling` and `patches`.
"""

"""Tetrahedra that connect what the regions connect, and nothing else.

Each region gets cells that hang together by facets, and two regions share a node only if their
voxels touch. The mesh starts so by construction, and every change is tested to keep it so.
`tetrahedra` has the steps:

1. `sources` presents the regions as labelled voxels with smooth borders. For a periodic mesh,
   `matching_sides` gives opposite sides the same phases.
2. `octree` joins voxels into cubes, up to the `local_sizes`. `simple_voxels` tells where that
   changes no connection.
3. `cube_cells` fills the cubes with tetrahedra, whose borders are stairs. `bridges` adds the few
   connections that the voxels lack, and `fitting` tells each node of a border where to go.
4. `remeshing` moves the nodes onto the smooth borders, and removes those that `link_condition`
   allows it to. `gluing` keeps periodic sides alike, and `volumes` gives each region its volume
   back.
5. `selection` leaves out what is not wanted, and `distribution` makes a DOLFINx mesh.

Steps 3 and 4 work on one tile of the box at a time. See `tiling` and `patches`.
"""

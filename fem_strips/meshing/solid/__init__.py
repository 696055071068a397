"""Tetrahedra that connect what the regions connect, and nothing else.

Each region gets cells that hang together by facets, and two regions share a node only if their
voxels touch. The mesh starts so by construction, and every change is tested to keep it so. Start at
`tetrahedra`, which has the steps:

1. `sources` presents the regions as labelled voxels with smooth borders. A field has no voxels, and
   gets them from `sampling`. For a periodic mesh, `matching_sides` and `side_mismatches` give
   opposite sides the same phases.
2. `lattice` divides the box into cubes and tiles that suit the `local_sizes`, and `tiling` gives
   the tiles to the ranks.
3. `staircase` makes a first mesh of each tile, whose borders follow the faces of cubes. Such a mesh
   of one tile is a patch, as `patches` defines it.
4. `remeshing` moves the nodes onto the smooth borders, and removes those that are not needed. The
   `quadrics` from step 3 tell each node where those borders are.
5. `selection` leaves out what is not wanted, and `distribution` makes a DOLFINx mesh.

`memory` and `sharp_edges` refuse what cannot be meshed, and `vectors` has the kernels' arithmetic.

A *border* is the surface between two regions, and a *triple line* is where three or more meet.
"""

"""Meshes of triangles whose facets follow the borders between regions in the plane.

The first rank makes the whole mesh in `serial_mesh`, and `distribution` hands it to DOLFINx. The
steps are these:

1. `size_sampling` finds the sizes that are asked for, and `graded_sizes` limits their slope.
2. `tracing` turns the borders into an `Outline`, which is a planar graph. `slits` merges the two
   faces of each slit in it, and `simplification` removes most of its points.
3. `repairs` removes from it what would force slivers, or has `widening` push that apart.
4. `grading` divides its edges into facets, and `periodic` matches those of opposite sides.
5. `triangulation` has gmsh fill a frame round it with triangles.
6. `tagging` labels the cells, `angles` improves the worst, and `tagging` then tags their sides.
7. `periodic_warnings` tells the user if opposite sides differ. Like `periodic`, it gets their edges
   from `box_sides`.

No step changes the topology. Each edge carries the labels on its sides, and `collisions` keeps any
point that moves from passing through an edge.

Three things have sides here. The sides of an edge are the labels to its right and its left, those
of a triangle are numbered as `triangles` says, and those of the bounding box have tags.

Small distances count in `Borders.unit`, the size of a pixel or of a typical cell of a field's mesh.
The comments call that a pixel.
"""

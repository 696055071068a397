"""A rank's nodes and the edges between them, on a grid or on a mesh, and searches over those.

`node_graph` has the interface, which `grid_graph` and `mesh_graph` implement. What is written
against it serves pixels, voxels and finite element meshes alike.
"""

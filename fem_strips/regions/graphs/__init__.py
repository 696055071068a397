"""A rank's nodes and the edges between them, on a grid or on a mesh, and searches over those."""

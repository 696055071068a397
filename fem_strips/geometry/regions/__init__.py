"""Closed regions from curves, and the triangles of a mesh that follows them."""

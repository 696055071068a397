"""Tetrahedra that follow the borders of a labelling. Each rank meshes its own block."""

"""The feature "edges" in the plane: ridges, ranked by how much they stand out."""

"""The default method, which ranks the ridges of |∇u| by how much they stand out."""

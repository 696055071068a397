"""The ridges of |∇u|, on which edges, straight edges and surfaces are sought."""

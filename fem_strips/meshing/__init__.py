"""Meshes that follow regions, and the tags of their cells and facets."""

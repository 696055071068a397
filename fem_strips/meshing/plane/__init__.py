"""Triangles whose facets follow the curves of a picture or a field."""

"""Geometry on NumPy arrays: strips, the edges that they mark, cells and planar graphs.

An edgel is an edge element, which is a short straight piece of an edge. A surfel is a surface
element, its counterpart in three dimensions. Only `stretch`, `lines` and `curves.in_tiles`
communicate with other ranks.
"""

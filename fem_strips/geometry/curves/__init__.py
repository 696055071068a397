"""The steps that turn edge elements in the plane into polylines and straight segments.

`fem_strips.geometry.lines` runs them in order, on edge elements that one rank has gathered.
"""

"""The steps that turn edge elements in the plane into polylines and straight segments.

`fem_strips.geometry.lines` runs them in order. Only `in_tiles` communicates between ranks.
"""

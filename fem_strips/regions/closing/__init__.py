"""Closing the curves or the surface elements that a search has found, so that they bound regions.

In both dimensions a watershed makes many small basins, whose borders run along what was found and
across the gaps in it. Neighbouring basins then merge while their common border is weak.

In the plane, start reading at `curves`, and in space at `surfels`. A large image is closed up in
tiles, and `seams` says why those fit together.
"""

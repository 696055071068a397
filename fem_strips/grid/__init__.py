"""Images and volumes, on their way from a `Source` to the `Block` of pixels that each rank holds.

`source.py` and `block.py` are the two ends of that way. Nothing here uses DOLFINx or opens a file.
"""

"""The formats of scanners and microscopes. Each gives a `Source` that may have just one slice.

`formats` tells them apart. A reader of arrays describes each of them as a `StoredArray`, and says
what the file states about its axes. `axes` decides from that which of them span a volume.
"""

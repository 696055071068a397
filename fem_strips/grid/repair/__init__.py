"""The faults of images and scans that are recognised from their pixels, before any search.

`transparency` and `padding` decide which pixels of a `Source` are missing. `gaps`, `impulses` and
`jpeg_blocks` work on the `Window` that each rank has read. `spikes` finds the candidates for
`impulses`.
"""

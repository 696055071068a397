"""Phases that are learned from a user's strokes.

`finding.find_scribbled_phases` is the entry point. It describes each node by the `filter_bank`,
has `training` fit a `classifier` to the nodes under the strokes, and lets `diffusion` smooth that
classifier's probabilities by the paper's equation, as far as `reach` allows. `stray_regions` then
drops what the strokes speak against.
"""

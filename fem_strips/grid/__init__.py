"""Images and volumes, on their way from a `Source` to the `Block` of pixels that each rank holds.

Nothing here uses DOLFINx or opens a file. The modules come in this order along the way:

- `source` is the data as they are stored, with their `layout` and what their file has `declared`.
- `masks`, `weights` and `strokes` lay the user's layers on a source.
- `memory_budget` refuses a source that is too large, and `scaling` reduces one.
- `window` reads a rank's pixels, `repair` mends them, and `value_range` finds black and white.
- `block` is the outcome, and `summary` puts into words what was done.

`placement`, `world` and `units` convert pixels to lengths, and `interpolation` reads between them.
"""

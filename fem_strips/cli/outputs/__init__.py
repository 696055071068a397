"""What the command makes of a `GridOutcome`: its files, its mesh, and a summary.

The outcome is distributed, and most files are written from the ranks' parts without gathering them.
The formats themselves are in `io/write/`.
"""

"""What the command makes of a job's findings: its files, its mesh, its tables, and a summary.

`fronts.py` is for the steps of a field, and all other modules are for a `GridOutcome`. That is
distributed, and most files are written from the ranks' parts without gathering them. The formats
themselves are in `io/write/`.
"""

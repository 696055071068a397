"""The following of regions from one step of a series to the next.

`snapshot.py` keeps what is needed of a step, and measures how its regions overlap those of the
next. `matching.py` decides which regions go on, merge and split. `tracks.py` numbers them.
"""

"""The inner loop of the paper's algorithms, on distributed cells.

`greedy.py` chooses the strips, `cuts.py` finds the cells that they add to K, and `footprints.py`
finds those that they take out of L.
"""

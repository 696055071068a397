"""The readers of the fields that a simulation has written. They run on one rank.

1. `formats` lists a file's fields and their steps, with the help of `xdmf` or `vtu`.
2. Each step has `parts`, which hold the arrays as the file stores them.
3. `stored_field` joins those, and turns them into the arrays of a mesh and of a function.
"""

"""The default search of `refined`: edges in the plane, as the ridges of |∇u| that stand out.

`search` offers the strips to the loop. `ranking` holds the steps that find and score the ridge
points, and names the module of each.
"""

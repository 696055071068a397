"""Partitions that are found as a whole: phases, grains, networks and particles."""

"""Regions: their labels, borders and table, and the ways to make them. Start at `regions.py`."""

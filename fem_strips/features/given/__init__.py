"""Regions that the data already hold, as labels or as levels. They need no search."""

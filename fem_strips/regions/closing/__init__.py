"""Closes up the curves or the surface elements of a search, so that they enclose regions."""

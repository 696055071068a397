"""The choice of strips among distributed cells, and the cells that those strips cut."""

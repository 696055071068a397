"""Choosing strips among distributed cells. Knows NumPy and MPI, and neither DOLFINx nor files."""

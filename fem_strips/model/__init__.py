"""The method's parameters and formulas. Knows NumPy, and neither DOLFINx nor MPI."""

"""Compiling kernels with Numba, and keeping compiled code between runs."""

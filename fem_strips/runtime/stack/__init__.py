"""Checks of the libraries and the launcher that the package runs on."""

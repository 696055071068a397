"""Strips as records, and the curves, segments and pixels that they give. Serial."""

"""The detectors and their results. The command line is one of their callers."""

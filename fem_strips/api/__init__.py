"""What users call: the detectors and their results."""

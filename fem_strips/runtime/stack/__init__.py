"""The libraries and the launcher that the package runs on: checks, settings and known faults."""

"""The strip method: one loop, and the searches that feed it. Knows neither pixels nor files."""

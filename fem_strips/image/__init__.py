"""From a source of pixels to each rank's block of them. Knows neither DOLFINx nor files."""

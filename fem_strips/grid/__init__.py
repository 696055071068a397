"""From a source of pixels or voxels to each rank's block. Knows neither DOLFINx nor files."""

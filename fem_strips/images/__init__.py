"""From an array or a file to each rank's block of grey levels. Knows no DOLFINx."""

"""From edge pieces to pixels, polylines and segments. Serial; knows no DOLFINx."""

"""The pipeline's adapter for a finite element field on a user's mesh."""

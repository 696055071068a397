"""The search of `refined` in three dimensions."""

"""The feature "straight": long strips along straight edges."""

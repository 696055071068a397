"""Pictures of results for people to look at. None of this communicates."""

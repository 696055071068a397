"""The feature "edges" in space, where ridges are surfaces and strips are plates."""

"""Surfaces and regions in three dimensions."""

"""Regions on distributed nodes, and the borders between them, in any dimension."""

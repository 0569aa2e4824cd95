"""Orientation as a table, by region, block and family."""

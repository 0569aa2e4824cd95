"""Recipes, their automatic values, and `diffuse` with its relatives."""

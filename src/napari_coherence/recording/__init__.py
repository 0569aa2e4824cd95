"""The record of a run: what it was given, what it chose, and what it warned of."""

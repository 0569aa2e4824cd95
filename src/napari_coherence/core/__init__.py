"""The mathematics: one NumPy block in, one out."""

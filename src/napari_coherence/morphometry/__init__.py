"""Local thickness, surface and connectivity of a mask."""

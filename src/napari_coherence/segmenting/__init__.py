"""The material as a mask."""

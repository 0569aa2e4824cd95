"""Keeps the name `analysis.measure.Measurement` working."""

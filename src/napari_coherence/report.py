"""Measurements as files and figures. Needs neither pyplot nor Qt."""

from .analysis.figures import pole_figure, rose_plot, save_figure
from .io.tables import save_csv

__all__ = ["pole_figure", "rose_plot", "save_csv", "save_figure"]

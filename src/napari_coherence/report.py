"""Measurements as files and figures. Needs neither pyplot nor Qt."""

from .analysis.blocks import save_vtk
from .analysis.figures import depth_profile, pole_figure, rose_plot, save_figure
from .analysis.tracing.histograms import fiber_histograms
from .io.tables import save_csv

__all__ = [
    "depth_profile",
    "fiber_histograms",
    "pole_figure",
    "rose_plot",
    "save_csv",
    "save_figure",
    "save_vtk",
]

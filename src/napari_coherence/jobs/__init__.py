"""File to file in bounded memory, on this machine or on a cluster, and resumable after a kill."""

from .diffusion import diffuse_file
from .orientation import orientation_file

__all__ = ["diffuse_file", "orientation_file"]

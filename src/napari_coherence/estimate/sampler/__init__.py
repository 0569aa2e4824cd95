"""Where an image is looked at: at points of a lattice, or in boxes. Chunks change neither."""

from .points import Points, find_padding, sample_scan, values_at
from .regional import Density, Samples, sample_regions

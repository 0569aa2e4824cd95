"""Where an image is looked at: at points of a lattice, or in boxes. Chunks change neither."""

from .points import Points, Probe, find_padding, in_runs, sample_regions, sample_scan, values_at

"""Whole volumes as blocks with halos: in memory, as a Dask graph, or through Zarr stores.

Dask and Zarr are imported only when they are used, which keeps a first small result quick.
"""

"""Private: configuration, dask graphs, the store and clusters."""

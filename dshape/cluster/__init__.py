"""Private: starts or finds a Dask cluster, and knows no cosmology."""

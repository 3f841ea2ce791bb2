"""What runs inside a Dask worker's own process."""

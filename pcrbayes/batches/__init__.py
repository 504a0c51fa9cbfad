"""Many independent fits, in worker processes or on a Dask cluster."""

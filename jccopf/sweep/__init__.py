"""Many runs, here or on a Dask cluster."""

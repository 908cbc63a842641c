"""Work on a portfolio, chunk by chunk, in this process or on a Dask cluster."""

"""Planning tiles, and running a kernel over them on dask."""

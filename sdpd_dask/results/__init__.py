"""What a result holds, and how it is stored and reopened safely.

A result is an xarray Dataset, in memory or in a Zarr store, with a record of how it was made.
"""

"""The mathematics that several parts of the package share, on NumPy arrays in memory.

Arithmetic that only one model, forecasting or filling needs lies in that subject's own `kernels`.
No kernel imports dask, xarray or Zarr. Series are rows, so a shape (n, T) means n locations and T
time steps. y stands for anomalies, and u = W y for their spatial lag.
"""

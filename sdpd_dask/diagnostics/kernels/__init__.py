"""The statistical tests of `diagnose`, on NumPy arrays in memory."""

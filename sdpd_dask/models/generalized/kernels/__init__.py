"""The arithmetic that only the generalized model uses, on NumPy arrays in memory."""

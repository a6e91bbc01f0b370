"""The arithmetic that only the stationary model uses, on NumPy arrays in memory."""

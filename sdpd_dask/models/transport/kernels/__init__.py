"""The arithmetic that only the transport model uses, on NumPy arrays in memory."""

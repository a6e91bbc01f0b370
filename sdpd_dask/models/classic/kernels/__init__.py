"""The arithmetic that only the classic model uses, on NumPy arrays in memory."""

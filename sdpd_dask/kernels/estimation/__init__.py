"""Estimators with coefficients for every location, on a batch of series."""

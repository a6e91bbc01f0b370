"""Values that were not observed: forecasts, and filled gaps."""

"""Statistical tests, at each location and of all together."""

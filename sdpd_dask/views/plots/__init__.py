"""A figure for each kind of output."""

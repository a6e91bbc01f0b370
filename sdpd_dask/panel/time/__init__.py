"""Time labels as regular steps, in the data and beyond its end."""

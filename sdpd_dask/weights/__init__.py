"""Building, reading, aligning and scaling the spatial matrix W."""

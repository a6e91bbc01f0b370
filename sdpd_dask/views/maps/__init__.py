"""Values drawn at their locations: frames, coastlines, cells, dots and polygons."""

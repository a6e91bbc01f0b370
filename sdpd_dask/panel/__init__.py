"""Any input, opened as one lazy (time, location) panel: by a reader, then time, then space."""

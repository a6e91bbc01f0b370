"""The locations: their labels and where they lie."""

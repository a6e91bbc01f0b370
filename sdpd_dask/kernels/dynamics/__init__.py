"""A model as a linear system: solving it, stepping it forward, drawing from it."""

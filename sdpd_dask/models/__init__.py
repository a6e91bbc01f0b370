"""`fit`, `simulate`, and one module for each model."""

"""Passes that several models, or several uses of a fit, have in common."""

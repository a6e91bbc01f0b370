"""Likelihoods, and the log-determinants and traces that they need."""

"""Means of a fit's estimates over regions, and changes between two fits, with errors that hold.

Neighbouring estimates err together, so their standard errors cannot be combined as if independent.
But a weighted mean of estimates has the same weighted mean of their time blocks' influences, and
the sum of squares of that is its variance, however the locations are correlated.
"""

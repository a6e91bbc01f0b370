"""Filling gaps: a quick method, a careful one, and the calibration of their intervals."""

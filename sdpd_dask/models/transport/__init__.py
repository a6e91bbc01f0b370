"""The transport model: an SDPD model with no same-time term, and a lagged weight for each side."""

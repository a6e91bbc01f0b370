"""The generalized SDPD model, which has three free coefficients at every location."""

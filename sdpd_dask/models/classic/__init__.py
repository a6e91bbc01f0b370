"""The classic SDPD model, whose three coefficients are the same at every location."""

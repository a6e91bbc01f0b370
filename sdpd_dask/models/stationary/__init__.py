"""The stationary SDPD model. `quadratic` is the paper's estimator, and `model` the declaration."""

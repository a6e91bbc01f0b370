"""The stationary SDPD model of Parrella's paper, which is the default.

`model` declares it. `quadratic` runs the paper's estimator, whose formulas are `kernels.section3`.
`efficient`, `covariates` and `covariances` are its other estimators.
"""

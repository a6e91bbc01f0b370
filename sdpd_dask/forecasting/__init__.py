"""What follows from stepping a fit forward: forecasts, backtests and responses to a shock.

`forecast`, `backtest` and `responses` serve the public functions. `training` learns a `forecaster`
from the panel's past, `stored` saves it, and `ahead` applies it. The arithmetic is in `kernels`,
and docs/forecasting.md describes the method.
"""

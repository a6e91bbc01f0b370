"""The arithmetic of forecasting, on arrays in memory.

In order of use: `anomalies` standardises the series, `predictors` builds the regressors, `filters`
learns the forecasts, `spreads` sizes their errors, and `trials` tunes both on held-out times.
`peers` has the simple forecasters that a backtest compares with.
"""

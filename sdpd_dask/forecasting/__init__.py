"""A fit stepped forward: forecasts, their backtest, and the response to a shock."""

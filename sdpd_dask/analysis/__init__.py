"""What is done with a result: checks, forecasts, responses, gap filling, the report."""

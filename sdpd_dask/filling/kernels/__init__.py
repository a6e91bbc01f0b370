"""The arithmetic of gap filling, on arrays in memory.

`quick` is the quick method. `careful` is the careful one, which runs the `chain` of stochastic EM
with `ordering`, `regression`, `variances` and `equations`. Both methods test themselves on `holes`,
from which `calibration` sets the intervals.
"""

"""Filling a panel's gaps, with intervals, for `sdpd.fill_gaps`.

`fill` chooses between two methods, `quick` and `careful`. A gap is a missing value. A hole is an
observed value that is hidden on purpose, to measure a method's errors. The arithmetic is in
`kernels`, and docs/filling.md describes the methods.
"""

"""Estimating through gaps, at locations whose neighbourhood is seldom seen all at once.

A local regression needs a location and all its neighbours at two consecutive times. With scattered
gaps few such times are left. So each covariance, or *entry*, is estimated from all the times at
which its own two series are seen. docs/gaps.md has the method.

    locations   which locations of a tile need this
    bases       which series of a neighbourhood the entries are estimated for
    pairs       one entry, with each time block's influence on it
    entrywise   from the entries to the covariances of a model's own series
    design      those covariances as a `Design`, which is all that most estimators see
"""

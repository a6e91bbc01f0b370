"""Planning tiles, and running passes over them on dask.

A *tile* is a block of locations with all their times, and its *halo* is their neighbours in other
tiles. A *pass* is a function from a `Tile` and some inputs to the kinds of output in `outputs`.
Only this package knows where the bytes live in between.
"""

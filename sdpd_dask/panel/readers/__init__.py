"""The readers, which turn each kind of input into a `Panel`.

`files` opens files of arrays with the modules in `arrays`, `tables` reads tables, and `in_memory`
takes xarray objects and plain arrays. All of them end in `labelled`, which applies the user's
selection of times and locations.
"""

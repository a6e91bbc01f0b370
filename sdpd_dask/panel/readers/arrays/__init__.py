"""A reader for each format that holds labelled arrays: NetCDF, Zarr, GRIB and GeoTIFF.

Each has a function `opened`, which gives `readers.files` an `Opened`: the file's labels, and a way
to read its values as they are stored, still packed.
"""

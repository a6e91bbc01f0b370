"""The locations of a panel: their labels and where they lie.

`locations.Space` describes them to the rest of the package. The other modules handle angles,
meshes, cells that a grid repeats, and looking up a location that the user names.
"""

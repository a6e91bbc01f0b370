"""Building, reading, aligning and scaling the spatial weights matrix W.

Row i of W says how much each other location counts as a neighbour of location i, and a nonzero
entry is called a link. `resolve` is the way in: it turns the user's `weights` argument into a W
whose rows are in the order of the panel's locations.
"""

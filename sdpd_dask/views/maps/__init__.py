"""The cartography behind `views.plots`: drawing one colour at each location.

`systems` finds where the locations lie, `frames` chooses a projection, and `canvases` paints grid
cells, dots or polygons on it.
"""

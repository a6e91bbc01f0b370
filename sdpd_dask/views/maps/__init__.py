"""The cartography behind `views.plots`: drawing one colour at each location.

`panel.space.systems` places the locations, `frames` chooses a projection, and `canvases` paints
grid cells, dots or polygons on it.
"""

"""Which polygons are neighbours, under rook or queen contiguity.

`resolve` uses this module when the locations are regions whose shapes are known, as states or
provinces are from a shapefile. It needs shapely.
"""

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, require
from sdpd_dask.weights.matrix import from_links, refuse_too_many


def has_polygons(shapes: np.ndarray) -> bool:
    return bool((require("shapely", "shapes", "reading shapes").get_dimensions(shapes) == 2).any())


def contiguity(shapes: np.ndarray, kind: str) -> csr_array:
    """Ones between shapes that share a stretch of border ("rook"), or any point ("queen").

    Borders that were digitised separately, or reprojected, miss each other by rounding errors. So
    shapes count as touching within a billionth of the largest coordinate.
    """
    shapely = require("shapely", "shapes", "reading shapes")
    if not has_polygons(shapes):
        raise InputError(
            "the shapes are points or lines, which have no borders: give them as coordinates, "
            "with weights such as 'knn:8'"
        )
    shapes = shapely.make_valid(shapes)
    slack = 1e-9 * np.abs(shapely.total_bounds(shapes)).max()
    tree = shapely.STRtree(shapes)
    sample = shapes[:: max(1, len(shapes) // 100)]
    refuse_too_many(tree.query(sample).shape[1] * len(shapes) // len(sample), "overlapping shapes")
    rows, columns = tree.query(shapes, "dwithin", distance=slack)
    rows, columns = rows[rows < columns], columns[rows < columns]
    if kind == "rook":
        snapped = shapely.snap(shapes[rows], shapes[columns], slack)
        shared = shapely.intersection(
            shapely.make_valid(snapped),
            shapely.make_valid(shapely.snap(shapes[columns], snapped, slack)),
        )
        is_border = shapely.length(shared) > 100 * slack
        rows, columns = rows[is_border], columns[is_border]
    return from_links(np.r_[rows, columns], np.r_[columns, rows], 1.0, len(shapes))

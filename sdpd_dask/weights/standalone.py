"""A W on its own, to be summarised and saved."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.panel.opening import open_panel
from sdpd_dask.panel.readers.tables.coordinates import Coordinates, coordinate_variables
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.weights.matrix import checked, normalized, refuse_too_many
from sdpd_dask.weights.resolve import is_built, read_weights, resolve_weights


def standalone_weights(
    weights: Any, data: Any, normalize: str, options: Options
) -> tuple[csr_array, np.ndarray | None, list[Place]]:
    """The scaled matrix, its ids, and the files that it came from."""
    if data is not None:
        panel = open_panel(data, options)
        space, inputs = panel.space, panel.inputs
    elif (table := Coordinates.read(options, options.storage_options)) is not None:
        coords = coordinate_variables(table.values)
        if ids := [column for column in table.labels if column.is_unique]:
            coords["location"] = ids[0].to_numpy(object)
        space, inputs = (
            Space(("location",), (len(table),), xr.Dataset(coords=coords)),
            [table.identity],
        )
    elif is_built(weights):
        raise InputError(f"{weights} weights need locations: give DATA, or --coordinates")
    else:
        supplied, _, places = read_weights(weights, None, options)
        refuse_too_many(supplied.size, "a link for each of its locations")
        names = None if supplied.ids is None else supplied.ids.to_numpy(object)
        scaling = "none" if normalize == "auto" else normalize
        return normalized(checked(supplied.entries, names), scaling), names, list(places)
    found = resolve_weights(weights, space, options)
    places = tuple(place for identity in (*inputs, found.identity) for place in identity.places)
    return normalized(found.matrix, found.scaling(normalize)), space.ids(), list(places)


def describe_weights(matrix: csr_array) -> dict[str, Any]:
    counts, links = np.diff(matrix.indptr), matrix != 0
    sums = abs(matrix).sum(axis=1)[counts > 0]
    return {
        "locations": matrix.shape[0],
        "links": matrix.nnz,
        "fewest_neighbours": int(counts.min(initial=matrix.nnz)),
        "most_neighbours": int(counts.max(initial=0)),
        "islands": int((counts == 0).sum()),
        "components": int(connected_components(links, directed=False)[0]),
        "one_way_links": (links > links.T).nnz,
        "rows_sum_to_one": bool(len(sums) and np.allclose(sums, 1)),
    }

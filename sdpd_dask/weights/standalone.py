"""Building and summarising a weights matrix W without fitting a model.

The command `sdpd weights` uses this module, so that a user can inspect or save W beforehand. The
locations come from the data, from a file of coordinates or shapes, or from W's own file.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sdpd_dask.base.errors import InputError, suggest
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.kernels.scaling import normalized
from sdpd_dask.panel.opening import open_coordinates, open_panel
from sdpd_dask.panel.readers.shapes import Shapes
from sdpd_dask.panel.readers.tables.coordinates import coordinate_variables
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.panel.space.mesh import Mesh
from sdpd_dask.weights import meshes
from sdpd_dask.weights.matrix import checked, refuse_too_many
from sdpd_dask.weights.resolve import is_built, read_weights, resolve_weights


def standalone_weights(
    weights: Any, data: Any, normalize: str, options: Options
) -> tuple[csr_array, np.ndarray | None, list[Place]]:
    """The scaled matrix, its ids, and the files that it came from."""
    if data is not None:
        panel = open_panel(data, options)
        space, inputs = panel.space, panel.inputs
    elif isinstance(table := open_coordinates(options), Shapes):
        space, inputs = _space_of(table), [table.identity]
    elif table is not None:
        coords = coordinate_variables(table.values)
        if ids := [column for column in table.labels if column.is_unique]:
            coords["location"] = ids[0].to_numpy(object)
        space = Space(("location",), (len(table),), xr.Dataset(coords=coords))
        inputs = [table.identity]
    elif is_built(weights):
        raise InputError(f"{weights} weights need locations: give DATA, or --coordinates")
    else:
        supplied, _, places = read_weights(weights, None, options)
        if isinstance(supplied, Mesh):
            matrix = meshes.contiguity(supplied, "rook")
            return normalized(matrix, normalize.replace("auto", "l1")), None, list(places)
        if isinstance(supplied, Shapes):
            weights, space, inputs = "queen", _space_of(supplied), [supplied.identity]
        else:
            refuse_too_many(supplied.size, "a link for each of its locations")
            names = None if supplied.ids is None else supplied.ids.to_numpy(object)
            matrix = checked(supplied.entries, names)
            return normalized(matrix, normalize.replace("auto", "none")), names, list(places)
    found = resolve_weights(weights, space, options)
    files = [place for identity in (*inputs, found.identity) for place in identity.places]
    return normalized(found.matrix, found.scaling(normalize)), space.ids(), files


def _space_of(shapes: Shapes) -> Space:
    """A location for each shape, with the ids of `location_dim` or of the first column of names."""
    columns = {name: ids for name, ids in shapes.columns().items() if ids.is_unique}
    named = [name for name, ids in columns.items() if not ids.str.fullmatch(r"[1-9]\d*|0").all()]
    if (column := shapes.id_column or next(iter(named or columns), None)) not in (None, *columns):
        raise InputError(
            f"{column!r} does not name each shape once: {suggest(str(column), columns)}"
        )
    ids = None if column is None else columns[column].to_numpy(object)
    shapes, size = replace(shapes, id_column=column), len(shapes.geometry)
    coords = shapes.of(ids, size, "location") | ({} if ids is None else {"location": ids})
    return shapes.attached_to(Space(("location",), (size,), xr.Dataset(coords=coords)))


def describe_weights(matrix: csr_array) -> dict[str, Any]:
    """Counts of W's links, islands and connected components, for the command to print."""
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

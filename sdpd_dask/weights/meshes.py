"""Which cells of an unstructured mesh are neighbours, under rook or queen contiguity.

Models such as MPAS and ICON store their cells as a list, so neighbours cannot be told from the
order. They are found here from the file's connectivity tables, from the coordinates of the cells'
corners, or from HEALPix cell numbers. `resolve` calls this module.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, require
from sdpd_dask.panel import cf
from sdpd_dask.panel.space.angles import in_radians
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.panel.space.mesh import Mesh
from sdpd_dask.weights.matrix import from_links, link_rows, refuse_too_many
from sdpd_dask.weights.sphere import unit_vectors


def contiguity(mesh: Mesh, kind: str) -> csr_array:
    """Ones between cells that share an edge ("rook"), or an edge or a corner ("queen").

    Where the values lie at the mesh's nodes, rook links the two ends of each edge, and queen links
    all nodes of a face.
    """
    table = mesh.table
    if mesh.kind == "corners":
        links = _sharing(_incidence(table), 2 if kind == "rook" else 1)
    elif mesh.kind == "rings" and kind == "queen":
        links = _sharing(_incidence(table).T.tocsr(), 1)
    elif mesh.kind == "rings":
        following = np.roll(table, -1, axis=1)
        links = _mutual(table, np.where(following < 0, table[:, :1], following), mesh.size)
    elif kind == "queen" and table.shape[1] < 6:  # Hexagons that meet at a corner share an edge.
        raise InputError(
            "the mesh lists only neighbours across edges: use rook, or add its corners"
        )
    else:
        cells = np.broadcast_to(np.arange(len(table))[:, None], table.shape)
        links = _mutual(cells, table, mesh.size)
    if mesh.kept is not None and len(mesh.kept) < mesh.size:
        links = links[mesh.kept][:, mesh.kept]
    return from_links(link_rows(links), links.indices, 1.0, links.shape[0])


def unstructured(space: Space, kind: str) -> csr_array | None:
    """Contiguity from HEALPix numbers or the cells' corners, or None if neither is given."""
    if (healpix := _healpix(space)) is not None:
        return contiguity(_healpix_mesh(*healpix, kind), "rook")
    lat, lon = (cf.find_coordinate(axis, space.located) for axis in cf.AXES)
    if lat is None or lon is None or not all("bounds" in v.attrs for v in (lat, lon)):
        return None
    y, x = (space.coords[v.attrs["bounds"]].transpose(*space.dims, ...).values for v in (lat, lon))
    if y.shape != x.shape or y.shape[1] < 3:
        return None
    x, y = (np.degrees(v.astype(float)) if in_radians(lat) else v.astype(float) for v in (x, y))
    known = np.isfinite(x + y)
    corners = np.full(x.shape, -1)
    # The offset keeps round coordinates away from the boundaries of the rounding.
    places = np.round(unit_vectors(x[known], y[known]) * 1e7 + 0.123)
    corners[known] = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    return contiguity(Mesh(corners, "corners", space.size), kind)


def _incidence(table: np.ndarray) -> csr_array:
    """The incidence matrix of a table: entry (i, n) is 1 if row i holds the number n."""
    rows, columns = np.nonzero(table >= 0)
    numbers = table[rows, columns]
    if table.max(initial=0) > table.size:  # Renumber, or the matrix would be needlessly wide.
        numbers = np.unique(numbers, return_inverse=True)[1]
    shape = (len(table), numbers.max(initial=0) + 1)
    return csr_array((np.ones(len(rows), bool), (rows, numbers)), shape).astype(np.int16)


def _sharing(incidence: csr_array, least: int) -> csr_array:
    """Links between the rows of an incidence matrix that share at least `least` columns."""
    refuse_too_many(int((np.bincount(incidence.indices).astype(float) ** 2).sum()), "the mesh")
    shared = (incidence @ incidence.T).tocoo()
    enough = shared.data >= least
    return _mutual(shared.row[enough], shared.col[enough], incidence.shape[0])


def _mutual(a: np.ndarray, b: np.ndarray, size: int) -> csr_array:
    """Links from a[k] to b[k] and back, leaving out self-links and numbers that are no cell's."""
    valid = (a >= 0) & (b >= 0) & (a < size) & (b < size) & (a != b)
    return from_links(np.r_[a[valid], b[valid]], np.r_[b[valid], a[valid]], 1.0, size)


def _healpix(space: Space) -> tuple[np.ndarray, int, str] | None:
    """The cells' numbers, nside and ordering, as CF, easy.gems or xdggs record them."""
    about: dict[str, Any] = {}
    for variable in space.coords.variables.values():
        if any("healpix" in f"{key}{value}".lower() for key, value in variable.attrs.items()):
            about |= variable.attrs
    level = about.get("refinement_level", about.get("level"))
    nside = about.get("nside", None if level is None else 2 ** int(level))
    if (nside := about.get("healpix_nside", nside)) is None:
        return None
    order = str(about.get("healpix_order", about.get("indexing_scheme"))).lower()
    if order not in ("nest", "nested", "ring"):
        raise InputError(
            f"the HEALPix ordering is {order!r}: give indexing_scheme as nested or ring"
        )
    numbered: list[xr.DataArray] = [
        v
        for v in space.located
        if v.name in (space.dims[0], "cell_ids") or v.attrs.get("standard_name") == "healpix_index"
    ]
    total = 12 * int(nside) ** 2
    cells = numbered[-1].to_numpy().astype(np.int64) if numbered else np.arange(space.size)
    is_valid = cells.min() >= 0 and cells.max() < total and len(np.unique(cells)) == len(cells)
    if not is_valid or (not numbered and space.size != total):
        raise InputError(
            f"HEALPix with nside {nside} has {total:,} cells, which the data's {space.size:,} are "
            "not: give each cell's number as its label"
        )
    return cells, int(nside), "ring" if order == "ring" else "nested"


def _healpix_mesh(cells: np.ndarray, nside: int, order: str, kind: str) -> Mesh:
    healpix = require("astropy_healpix", "healpix", "finding neighbours on HEALPix")
    with np.errstate(invalid="ignore"):  # Where a cell has only seven, the eighth is −1.
        around = healpix.neighbours(cells, nside, order=order).T
    around = around[:, ::2] if kind == "rook" else around  # From south-west, clockwise.
    table = pd.Index(cells).get_indexer(around.ravel()).reshape(around.shape)
    return Mesh(table, "neighbours", len(cells))

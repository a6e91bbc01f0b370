"""Writing a weights matrix W as .npz, GAL, GWT, Matrix Market or a CSV list of edges.

The command `sdpd weights` saves W with these writers, for other programs or a later fit to read.
`WRITERS` maps a file's suffix to a function from the matrix and its location ids to bytes.
"""

import io
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.io
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.text import spreadsheet_text
from sdpd_dask.panel.readers.tables.ids import as_ids
from sdpd_dask.weights.array_files import npz_bytes
from sdpd_dask.weights.matrix import link_rows

Writer = Callable[[csr_array, np.ndarray | None], bytes]


def _names(matrix: csr_array, ids: np.ndarray | None, *, spaces: bool = False) -> np.ndarray:
    names = as_ids(range(matrix.shape[0]) if ids is None else ids)
    if not spaces and (odd := [name for name in names if re.search(r"\s|^#|^$", name)]):
        raise InputError(f"GAL and GWT cannot hold ids such as {some(odd)}: save as .npz or .csv")
    return names.to_numpy(object)


def _edges(matrix: csr_array, names: np.ndarray) -> pd.DataFrame:
    """W as a table of links. An island gets a link to itself of weight zero, to stay listed."""
    alone = np.flatnonzero(np.diff(matrix.indptr) == 0)
    rows, columns = np.r_[link_rows(matrix), alone], np.r_[matrix.indices, alone]
    order = np.argsort(rows, kind="stable")
    weights = np.r_[matrix.data, np.zeros(len(alone))][order]
    return pd.DataFrame(
        {"from": names[rows[order]], "to": names[columns[order]], "weight": weights}
    )


def _gal(matrix: csr_array, ids: np.ndarray | None) -> bytes:
    names = _names(matrix, ids)
    if (matrix.data != 1).any():
        warn("GAL keeps the links but not their weights: fit it with normalize='l1', or use .gwt")
    rows = zip(names, np.split(names[matrix.indices], matrix.indptr[1:-1]), strict=True)
    records = (f"{name} {len(found)}\n{' '.join(found)}\n" for name, found in rows)
    return f"{len(names)}\n{''.join(records)}".encode()


def _gwt(matrix: csr_array, ids: np.ndarray | None) -> bytes:
    edges = _edges(matrix, _names(matrix, ids)).itertuples(index=False)
    lines = (f"{origin} {target} {weight!r}\n" for origin, target, weight in edges)
    return f"0 {matrix.shape[0]} weights id\n{''.join(lines)}".encode()


def _csv(matrix: csr_array, ids: np.ndarray | None) -> bytes:
    names = np.array([spreadsheet_text(name) for name in _names(matrix, ids, spaces=True)], object)
    return _edges(matrix, names).to_csv(index=False).encode()


def _matrix_market(matrix: csr_array, ids: np.ndarray | None) -> bytes:
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix, symmetry="general")
    return buffer.getvalue()


def _npz(matrix: csr_array, ids: np.ndarray | None) -> bytes:
    return npz_bytes(matrix, None if ids is None else _names(matrix, ids, spaces=True))


WRITERS: dict[str, Writer] = {
    ".npz": _npz,
    ".gal": _gal,
    ".gwt": _gwt,
    ".mtx": _matrix_market,
    ".csv": _csv,
}

"""Reading W from files of arrays: SciPy's and pydata's .npz, NumPy's .npy, and Matrix Market.

`resolve` calls these readers. Each checks the sizes that a header declares before it allocates
memory, so a corrupt file gives an error and does not exhaust the machine.
"""

import io
import itertools
import math
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np
import scipy.sparse

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.machine import machine_memory
from sdpd_dask.base.storage import Place
from sdpd_dask.weights.matrix import refuse_too_many
from sdpd_dask.weights.supplied import Supplied, refuse_size


def _array(file: IO[bytes], size: int) -> np.ndarray:
    """One .npy array from a file of `size` bytes, if the file can hold the shape it declares."""
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"it is too short for an array of shape {shape}")
    if size > machine_memory() / 3:
        raise InputError(f"W unpacks to {size / 1e9:,.0f} GB, too much for this machine: thin it")
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def read_npy(place: Place) -> Supplied:
    with place.fs.open(place.path, "rb") as file:
        return Supplied.of(_array(file, place.stamp().size))


def read_npz(place: Place) -> Supplied:
    """As `scipy.sparse.save_npz` writes it, perhaps with an array `ids` added."""
    with place.fs.open(place.path, "rb") as file, zipfile.ZipFile(file) as archive:
        arrays = {
            part.filename.removesuffix(".npy"): _array(archive.open(part), part.file_size)
            for part in archive.infolist()
        }
    ids = arrays.pop("ids", None)
    if len(arrays) == 1:
        return Supplied.of(arrays.popitem()[1], ids)
    if not {"shape", "data"} <= set(arrays) or arrays.get("fill_value", 0) != 0:
        raise ValueError("it is not a sparse matrix as scipy.sparse.save_npz writes one")
    shape, data = tuple(arrays["shape"].tolist()), arrays["data"]
    refuse_size(max(shape))
    kind = arrays["format"].astype(str).item() if "format" in arrays else "coo"
    if kind == "coo":
        where = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        matrix = scipy.sparse.coo_array((data, tuple(where)), shape)
    elif kind == "dia":
        matrix = scipy.sparse.dia_array((data, arrays["offsets"]), shape)
    else:
        build = getattr(scipy.sparse, f"{kind}_array" if kind in ("csr", "csc") else "bsr_array")
        matrix = build((data, arrays["indices"], arrays["indptr"]), shape)
        matrix.check_format(full_check=True)  # SciPy's loops trust the indices.
    if ids is not None and ids.shape != shape[:1]:
        raise ValueError("its ids are not one for each row")
    return Supplied.of(matrix, ids)


def read_matrix_market(lines: Iterator[str]) -> Supplied:
    """Parsed here, because `scipy.io.mmread` allocates whatever the header claims."""
    if len(banner := next(lines, "").lower().split()) != 5:
        raise ValueError("its first line is not a Matrix Market banner")
    storage, field, symmetry = banner[2:]
    mirror = {"general": 0, "symmetric": 1, "skew-symmetric": -1}
    if symmetry not in mirror or field not in ("real", "double", "integer", "pattern"):
        raise ValueError(f"W cannot be a {field} {symmetry} matrix")
    lines = (line for line in lines if line.strip() and not line.lstrip().startswith("%"))
    size, columns, *count = map(int, next(lines, "").split())
    refuse_size(max(size, columns))
    refuse_too_many(count[0] if count else size * columns, "the header")
    first = list(itertools.islice(lines, 1))
    table = np.loadtxt(itertools.chain(first, lines), ndmin=2) if first else np.empty((0, 3))
    expected = {0: size * columns, 1: size * (size + 1) // 2, -1: size * (size - 1) // 2}
    if len(table) != (claimed := count[0] if count else expected[mirror[symmetry]]):
        raise ValueError(f"its header promises {claimed:,} entries, and it has {len(table):,}")
    if storage == "coordinate":
        (rows, across), values = table.T[:2] - 1, table[:, 2] if field != "pattern" else 1.0
        if (table[:, :2] % 1).any():
            raise ValueError("a row or column number is not whole")
    elif mirror[symmetry]:
        (across, rows), values = np.triu_indices(size, mirror[symmetry] < 0), table[:, 0]
    else:
        (across, rows), values = np.divmod(np.arange(len(table)), size), table[:, 0]
    values, mirrored = np.broadcast_to(values, len(rows)), (rows != across) & bool(mirror[symmetry])
    where = np.r_[rows, across[mirrored]].astype(int), np.r_[across, rows[mirrored]].astype(int)
    values = np.r_[values, mirror[symmetry] * values[mirrored]]
    return Supplied.of(scipy.sparse.coo_array((values, where), (size, columns)))


def npz_bytes(matrix: scipy.sparse.csr_array, ids: np.ndarray | None) -> bytes:
    """The content of a file that `read_npz` reads."""
    buffer = io.BytesIO()
    scipy.sparse.save_npz(buffer, matrix)
    if ids is not None:
        with zipfile.ZipFile(buffer, "a") as archive, archive.open("ids.npy", "w") as file:
            np.save(file, ids.astype(str), allow_pickle=False)
    return buffer.getvalue()

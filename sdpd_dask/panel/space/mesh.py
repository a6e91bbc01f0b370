"""Reading the connectivity of an unstructured mesh, as UGRID, MPAS and ICON files record it.

Such files list their cells in no spatial order, and have tables of each cell's corners or
neighbours. A `Mesh` holds one such table in a common form, from which `weights.meshes` builds W.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

#: For MPAS and ICON: the tables of each cell's corners, and of its neighbours. Both count from 1.
_CORNERS = ("verticesOnCell", "vertex_of_cell")
_NEIGHBOURS = ("cellsOnCell", "neighbor_cell_index")


@dataclass(frozen=True)
class Mesh:
    """A connectivity table of numbers that count from 0, in which −1 pads the shorter rows."""

    table: np.ndarray
    #: "corners" or "neighbours" has a row for each cell. "rings" is for values at the nodes, and
    #: lists the nodes round each face, or at the ends of each edge.
    kind: str
    size: int
    #: The mesh's number of each of the panel's locations.
    kept: np.ndarray | None = None

    @classmethod
    def of(
        cls, dataset: xr.Dataset, size: int | None, array: xr.DataArray | None = None
    ) -> "Mesh | None":
        """The mesh that a dataset describes, if it has one of `size` cells or nodes (None: any)."""
        named = None if array is None else array.attrs.get("mesh")
        for name, variable in dataset.variables.items():
            if variable.attrs.get("cf_role") == "mesh_topology" and named in (None, name):
                location = None if array is None else array.attrs.get("location")
                if (mesh := _ugrid(dataset, variable.attrs, size, location)) is not None:
                    return mesh
        for name in (name for name in (*_CORNERS, *_NEIGHBOURS) if name in dataset.variables):
            variable = dataset.variables[name]
            cells = max(variable.shape)
            if variable.ndim == 2 and size in (None, cells):
                table = _numbers(variable, 1, transposed=variable.shape[0] != cells)
                if "nEdgesOnCell" in dataset.variables:  # The rest of a row may repeat its last.
                    sides = dataset.variables["nEdgesOnCell"].values[:, None]
                    table[np.arange(table.shape[1]) >= sides] = -1
                return cls(table, "corners" if name in _CORNERS else "neighbours", cells)
        return None


def _numbers(variable: xr.Variable, first: int, transposed: bool) -> np.ndarray:
    """A stored table whose numbers count from `first`, as a `Mesh` holds it."""
    values = variable.values.T if transposed else variable.values
    is_fill = (values == variable.attrs.get("_FillValue", -1)) | ~(np.abs(values) < 2**31 - 1)
    return np.maximum(np.where(is_fill, -1, values.astype(float) - first), -1).astype(np.int32)


def _ugrid(dataset: xr.Dataset, about: dict, size: int | None, location: str | None) -> Mesh | None:
    """The mesh of a UGRID topology with the attributes `about`, for values at faces or at nodes."""

    def table(key: str) -> np.ndarray | None:
        if (name := about.get(f"{key}_connectivity")) not in dataset.variables:
            return None
        variable = dataset.variables[name]
        rows = about.get(f"{key[:4]}_dimension", variable.dims[0])
        first = int(variable.attrs.get("start_index", 0))
        return _numbers(variable, first, transposed=variable.dims[0] != rows)

    faces = table("face_node")
    if location in (None, "face"):
        for kind, found in ("corners", faces), ("neighbours", table("face_face")):
            if found is not None and size in (None, len(found)):
                return Mesh(found, kind, len(found))
    rings = faces if faces is not None else table("edge_node")
    if location in (None, "node") and rings is not None and size in (None, rings.max() + 1):
        return Mesh(rings, "rings", int(rings.max()) + 1)
    return None

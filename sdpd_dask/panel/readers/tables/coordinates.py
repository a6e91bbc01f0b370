"""Reading the locations' coordinates from a separate table.

Station data often come without positions, which distance weights and maps need. The option
`coordinates` names a table of them. `panel.opening` reads it as `Coordinates`, whose rows are
matched to the panel's locations by id, or by position if one side has no ids.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.panel import cf
from sdpd_dask.panel.readers.tables import sheet as sheets
from sdpd_dask.panel.readers.tables.cells import numbers
from sdpd_dask.panel.readers.tables.ids import are_names, as_ids, positions
from sdpd_dask.panel.readers.tables.layout import coordinate_columns

log = logging.getLogger(__name__)


def coordinate_variables(values: Mapping[str, Any], dim: str = "location") -> dict[str, Any]:
    """Columns of "lat" and "lon", or of "x" and "y", as xarray variables with CF attributes."""
    if "lat" in values and (np.abs(values["lat"]) > 90).any():
        raise InputError(
            f"a latitude is {np.nanmax(np.abs(values['lat'])):g}, beyond the pole: see whether lat "
            "and lon are swapped, and name plane coordinates x and y"
        )
    return {name: xr.Variable(dim, v, cf.ATTRS.get(name)) for name, v in values.items()}


@dataclass(frozen=True)
class Coordinates:
    identity: Identity
    values: dict[str, np.ndarray]
    #: The other columns, any of which may hold the ids.
    labels: list[pd.Index]

    @classmethod
    def read(cls, places: Sequence[Place], options: Options) -> "Coordinates":
        """From the files that the option `coordinates` names, or without any from its DataFrame."""
        source = options.coordinates
        plain = options.replace(sheet=None, header="yes")
        with reading(places[0] if places else "the coordinates"):
            sheet = sheets.of_files(places, plain) if places else sheets.of_frame(source)
            table = pd.concat(sheet.pieces())
        if not (columns := coordinate_columns(sheet, options)):
            raise InputError(
                f"cannot find coordinates in {sheet.name}: name its columns with lat and lon, "
                f"from {some(sheet.names, 12)}"
            )
        used = list(columns.values())
        found = numbers(table[used], sheet.decimal(used, options), sheet.name)
        others = [k for k in table.columns if k not in used]
        others.sort(key=lambda k: sheet.names[k].lower() in ("", "index"))
        labels = [as_ids(table[k]) for k in others]
        content = digest(found, [ids.tolist() for ids in labels])
        identity = Identity(sheet.name, content, tuple(places))
        return cls(identity, dict(zip(columns, found.T, strict=True)), labels)

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def of(self, ids: np.ndarray | None, size: int, dim: str) -> dict[str, Any]:
        """The coordinates of some locations, as variables."""
        name = self.identity.name
        if ids is None or not self.labels:
            if size != len(self):
                raise InputError(
                    f"{name} has {len(self):,} rows for {size:,} locations, and there are no ids "
                    "to match them by: give both sides ids"
                )
            if ids is not None and are_names(ids):
                warn(f"{name} has no ids, so its rows are matched to {some(ids, 3)} by position")
            log.info("coordinates are matched by position, since one side has no ids")
            return coordinate_variables(self.values, dim)
        wanted = as_ids(ids)
        matches = [positions(wanted, column) for column in self.labels if column.is_unique]
        best = min(matches, key=lambda rows: (rows < 0).sum(), default=np.full(size, -1))
        if (best < 0).mean() > 0.5:
            raise InputError(
                f"{name} has no column that lists each location once, such as "
                f"{some(wanted[best < 0])}: add one, or drop repeated rows"
            )
        if (best < 0).any():
            warn(f"{name} lacks {(best < 0).sum():,} location(s): {some(wanted[best < 0])}")
        found = {k: np.where(best < 0, np.nan, v[best]) for k, v in self.values.items()}
        return coordinate_variables(found, dim)

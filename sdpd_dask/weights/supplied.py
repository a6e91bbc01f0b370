"""A weights matrix that the user supplied, and the matching of its rows to the panel's locations.

Every reader of W returns a `Supplied`, and `resolve` calls its `aligned`. Rows are matched by id
where both sides have ids, and otherwise by position. A wrong order gives wrong estimates and no
other sign, so every doubtful match raises a warning or an error.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.panel.readers.tables.ids import are_names, as_ids, positions
from sdpd_dask.panel.space.locations import MOST_LOCATIONS, Space
from sdpd_dask.weights.matrix import checked


@dataclass(frozen=True)
class Supplied:
    """W's entries and ids, in the order in which they were supplied.

    The entries are in coordinate form, so a header that claims a huge size allocates nothing.
    """

    entries: coo_array
    ids: pd.Index | None = None
    #: Whether it lists every location. A list of edges leaves out those that have none.
    complete: bool = True

    @classmethod
    def of(cls, matrix: Any, rows: Any = None, columns: Any = None) -> "Supplied":
        """From a square matrix and the ids of its rows and columns, which may differ in order."""
        if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"W has the shape {matrix.shape}, and must be square: check it")
        if matrix.dtype.kind not in "biuf":
            raise InputError(f"W holds {matrix.dtype}, not real numbers: convert it")
        refuse_size(matrix.shape[0])
        entries = coo_array(matrix, dtype=float)
        sides = [as_ids(side) for side in (rows, columns) if side is not None]
        for side in sides:
            if side.has_duplicates:
                raise InputError(f"W lists {some(side[side.duplicated()])} twice: drop the repeat")
        if len(sides) == 2:
            if ((order := positions(sides[1], sides[0])) < 0).any():
                raise InputError(
                    f"W has columns that are none of its rows ({some(sides[1][order < 0])}): "
                    "label both sides with the same ids"
                )
            entries = coo_array((entries.data, (entries.row, order[entries.col])), entries.shape)
        return cls(entries, sides[0] if sides else None)

    @classmethod
    def of_edges(
        cls, origins: Any, targets: Any, values: Any, listed: Any = (), complete: bool = False
    ) -> "Supplied":
        """From the ids at both ends of each link. The ids in `listed` are numbered first."""
        ends = [np.asarray(part, object) for part in (listed, origins, targets)]
        codes, distinct = pd.factorize(np.concatenate(ends), use_na_sentinel=False)
        tidy, ids = pd.factorize(as_ids(distinct))
        if "" in ids:
            raise InputError("a link of W has an empty id: fill it in, or delete the link")
        if complete and len(ids) > len(ends[0]):
            raise InputError(f"W links to {some(ids[len(ends[0]) :])}, which it does not list")
        rows, columns = np.split(tidy[codes[len(ends[0]) :]], 2)
        links = pd.DataFrame({"row": rows, "column": columns, "value": values}).drop_duplicates()
        if (again := links.duplicated(["row", "column"])).any():
            row, column = (ids[links[side][again].iloc[0]] for side in ("row", "column"))
            raise InputError(f"W gives the link from {row!r} to {column!r} two weights: keep one")
        where = links["row"].to_numpy(), links["column"].to_numpy()
        return cls(
            coo_array((links["value"].to_numpy(float), where), (len(ids),) * 2), ids, complete
        )

    @property
    def size(self) -> int:
        return self.entries.shape[0]

    def aligned(self, space: Space, name: str) -> tuple[csr_array, str]:
        """W in the panel's order, and whether it was matched "by id" or "by position"."""
        own = space.ids()
        target, by_id = self._targets(None if own is None else as_ids(own), space.size, name)
        matrix = checked(self.entries if target is None else self.moved(target, space.size), own)
        if by_id:
            return matrix, "by id"
        if own is not None and are_names(own):
            warn(
                f"the data name their locations ({some(own, 3)}), and {name} does not, so its "
                "rows are matched to them by position: check that both have the same order, or "
                "give W the data's ids"
            )
        elif self.ids is not None and self._row_numbers(space.size) is None:
            warn(
                f"{name} names its locations ({some(self.ids, 3)}), and the data do not, so they "
                "are matched by position: check that both have the same order, or label the data"
            )
        return matrix, "by position"

    def moved(self, target: np.ndarray, size: int) -> coo_array:
        """The entries with location k renumbered as target[k], or dropped where that is −1."""
        rows, columns = target[self.entries.row], target[self.entries.col]
        keep = (rows >= 0) & (columns >= 0)
        return coo_array((self.entries.data[keep], (rows[keep], columns[keep])), (size, size))

    def _targets(
        self, ids: pd.Index | None, size: int, name: str
    ) -> tuple[np.ndarray | None, bool]:
        """The panel's number for each of W's locations, and whether they were matched by id.

        The numbers are None if both sides are taken to be in the same order.
        """
        if ids is not None and ids.has_duplicates and self.ids is not None:
            raise InputError(f"the data list {some(ids[ids.duplicated()])} twice: rename one")
        if self.ids is not None:
            target = np.full(self.size, -1) if ids is None else positions(self.ids, ids)
            all_match = (target >= 0).all() and (self.size == size or not self.complete)
            if not all_match and (numbers := self._row_numbers(size)) is not None:
                return numbers, False
            if ids is not None:
                extra, lacking = self.ids[target < 0], ids.delete(target[target >= 0])
                _report_unmatched(extra, lacking, self.complete, name)
                return target, True
            if not self.complete:
                raise InputError(
                    f"W's links have ids ({some(self.ids)}), and the data have none: label the "
                    "data's locations, or number the links' ends by position from 0"
                )
        if self.size != size:
            raise InputError(
                f"{name} is {self.size:,} × {self.size:,}, but the data have {size:,} locations: "
                "give it a row for each, masked ones too, or give both sides ids"
            )
        return None, False

    def _row_numbers(self, size: int) -> np.ndarray | None:
        """W's ids as positions from 0, if they are only row numbers that count from 0 or 1."""
        assert self.ids is not None
        if not self.size or (self.complete and self.size != size):
            return None
        if not self.ids.str.fullmatch("0|[1-9][0-9]{0,9}").all():
            return None
        numbers = self.ids.to_numpy().astype(np.int64)
        first = 0 if numbers.min() == 0 else 1 if numbers.max() == size else None
        return None if first is None or numbers.max() - first >= size else numbers - first


def _report_unmatched(extra: pd.Index, lacking: pd.Index, complete: bool, name: str) -> None:
    """Warn of, or refuse, the ids that only W has (`extra`) or only the data have (`lacking`)."""
    if len(lacking) and (complete or len(extra)):
        theirs = f", and has {some(extra)}, which the data lack" if len(extra) else ""
        raise InputError(
            f"{name} lacks {len(lacking):,} of the data's locations ({some(lacking)}){theirs}: "
            "use the same ids on both sides"
        )
    if len(lacking):
        warn(f"{len(lacking):,} location(s) are in no link, so they are islands: {some(lacking)}")
    if len(extra):
        warn(
            f"{len(extra):,} location(s) of {name} are not in the data, and are dropped: "
            f"{some(extra)}"
        )


def refuse_size(locations: int) -> None:
    """Raise an error if a file declares more locations than a panel may have."""
    if not 0 <= locations <= MOST_LOCATIONS:
        raise InputError(
            f"W claims {locations:,} locations, and the limit is {MOST_LOCATIONS:,}: check it"
        )

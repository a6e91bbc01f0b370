"""The `Forecaster`: everything that was learnt from a panel's past in order to forecast it.

`training` makes one, `stored` saves and reopens it, and `ahead` applies it. Its small, common parts
are held in memory. The tables with a row for each location stay in scratch or in a store, and each
tile reads its own rows.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from sdpd_dask.engine import Kept, Tile
from sdpd_dask.forecasting.calendar import Calendar
from sdpd_dask.forecasting.kernels.anomalies import Removal
from sdpd_dask.forecasting.kernels.filters import MEMBERS
from sdpd_dask.forecasting.kernels.trials import Verdict


class Tables(Protocol):
    """Gives a tile its rows of the tables that the fields of `Learnt` name."""

    def read(self, tile: Tile, name: str, columns: np.ndarray | slice) -> np.ndarray: ...


class KeptTables(NamedTuple):
    """`Tables` that were just learnt, and are in the run's scratch."""

    level: Kept[np.ndarray]
    numbers: Kept[np.ndarray]
    sizes: Kept[np.ndarray]
    filters: Kept[np.ndarray]
    errors: Kept[np.ndarray]

    def read(self, tile: Tile, name: str, columns: np.ndarray | slice) -> np.ndarray:
        return tile.own(getattr(self, name))[:, columns]


class Purpose(NamedTuple):
    """The settings that a forecaster was tuned for. A stored one serves only the same settings."""

    guard: bool
    level: float  #: The intervals' coverage.
    future_known: bool  #: Whether the covariates' future values are given.
    #: Whether the intervals are for the forecasts' running sum, as with differenced data.
    summed: bool


class Forecaster(NamedTuple):
    purpose: Purpose
    calendar: Calendar
    removal: Removal
    #: How many single neighbours are predictors. With none, W is not used at all.
    links: int
    spread: float  #: The size of a typical anomaly.
    sample: np.ndarray  #: The locations whose series give the principal components.
    projection: np.ndarray  #: From their anomalies to the components: `Modes.projection`.
    verdict: Verdict
    tables: Tables
    #: Under log1p, whether a value that was learnt from is negative. Only a stored forecaster
    #: needs to remember this, because the early times are then no longer read.
    went_negative: bool = False

    def formula_weights(self, steps: int) -> np.ndarray:
        """The weight of the model's formula at each horizon, up to the last where it has any."""
        tried = self.verdict.formula[:steps]
        # Known covariates do not fade as the present does, so they help past the horizons tried.
        if self.purpose.future_known or not self.purpose.guard:
            tried = np.pad(tried, (0, steps - len(tried)), mode="edge")
        return tried[tried > 0]

    def describe(self, steps: int) -> dict[str, Any] | None:
        """The members' and the formula's weights, for the provenance; None without the guard."""
        if not self.purpose.guard:
            return None
        formula, mix = self.formula_weights(steps), self.verdict.mix[:steps]
        shares = np.pad(formula, (0, steps))[: len(mix)]
        # A stored forecaster of version 1 lacks the last member.
        weights = dict(zip(MEMBERS, mix.T * (1 - shares), strict=False)) | {"formula": shares}
        heaviest = sorted(weights, key=lambda name: -weights[name][0])
        words = {"formula": "the model's own formula"}
        parts = (f"{weights[n][0]:.0%} {words.get(n, n)}" for n in heaviest if weights[n][0] > 0.01)
        return {
            "description": f"a mix chosen by forward trials, one step ahead {', '.join(parts)}",
            "weights": {name: np.round(values, 4).tolist() for name, values in weights.items()},
            "learnt_until": self.calendar.last,
            "base": "modes",
            "alpha": float(1 / formula[0] - 1) if len(formula) else None,
            "reach": len(formula),
        }

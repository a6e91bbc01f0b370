"""The public function `table`: an output as a DataFrame, which `views.tables` lays out."""

from typing import Any, Unpack

import pandas as pd

from sdpd_dask.base.machine import require_memory
from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.verbs.keywords import TABLE, TableKeywords
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.tables import Table


@listing_keywords
def table(result: Any, **options: Unpack[TableKeywords]) -> pd.DataFrame:
    """Any output as a flat pandas DataFrame.

    A fit has a row for each location, with its estimates, their standard errors, and p-values and
    q-values where it is trusted. A forecast or a filled panel has a row for each time and location.
    The classic model gives its ``"coefficients"`` and effects, a backtest its ``"scores"``, and a
    diagnosis its ``"checks"``; each of those three also has ``part="locations"``.

    Parameters
    ----------
    result
        What a function of this package returned, or its store; or a DataArray.

    Examples
    --------
    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook")
    >>> rows = sdpd.table(result)
    >>> len(rows), [name for name in rows if name.startswith("lambda1")]
    (20, ['lambda1', 'lambda1_se', 'lambda1_p', 'lambda1_q'])
    """
    parsed = Options(TABLE, options)
    found = Table(Shown.open(result, parsed.storage_options, parsed.select), parsed.part)
    require_memory(24 * found.rows * len(found.dataset.variables), "this table", "use export")
    found.shown.warn_of_weights()
    return pd.concat(found.pieces()).sort_index().reset_index(drop=True)

"""Spatial dynamic panel models, with coefficients for every location, on dask, xarray and Zarr.

Start with `fit`. Most other functions take its result. The names in ``__all__`` are the public
interface; submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sdpd_dask._version import __version__
from sdpd_dask.base.errors import SdpdError, SdpdWarning

__all__ = [
    "SdpdError",
    "SdpdWarning",
    "__version__",
    "average",
    "backtest",
    "compare",
    "covariance",
    "diagnose",
    "export",
    "fill_gaps",
    "fit",
    "forecast",
    "impulse_response",
    "ingest",
    "open_result",
    "plot",
    "report",
    "residuals",
    "simulate",
    "stationary_form",
    "summary",
    "table",
    "transition_matrix",
    "trusted",
    "weights_matrix",
]

if TYPE_CHECKING:
    from sdpd_dask.verbs.average import average
    from sdpd_dask.verbs.backtest import backtest
    from sdpd_dask.verbs.compare import compare
    from sdpd_dask.verbs.covariance import covariance
    from sdpd_dask.verbs.diagnose import diagnose
    from sdpd_dask.verbs.export import export
    from sdpd_dask.verbs.fill_gaps import fill_gaps
    from sdpd_dask.verbs.fit import fit
    from sdpd_dask.verbs.forecast import forecast
    from sdpd_dask.verbs.impulse_response import impulse_response
    from sdpd_dask.verbs.ingest import ingest
    from sdpd_dask.verbs.open_result import open_result
    from sdpd_dask.verbs.plot import plot
    from sdpd_dask.verbs.report import report
    from sdpd_dask.verbs.residuals import residuals
    from sdpd_dask.verbs.simulate import simulate
    from sdpd_dask.verbs.stationary_form import stationary_form
    from sdpd_dask.verbs.summary import summary
    from sdpd_dask.verbs.table import table
    from sdpd_dask.verbs.transition_matrix import transition_matrix
    from sdpd_dask.verbs.trusted import trusted
    from sdpd_dask.verbs.weights_matrix import weights_matrix
else:

    def __getattr__(name: str) -> Any:
        """Import a function on first use, so that `sdpd --help` does not wait for dask."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.verbs.{name}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

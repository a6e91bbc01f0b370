"""Spatial dynamic panel models, with coefficients for every location, on dask, xarray and Zarr.

The names in ``__all__`` are the public interface; submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sdpd_dask._version import __version__
from sdpd_dask.errors import SdpdError, SdpdWarning

if TYPE_CHECKING:
    from sdpd_dask.analysis.backtest import backtest
    from sdpd_dask.analysis.diagnose import diagnose
    from sdpd_dask.analysis.fill import fill_gaps
    from sdpd_dask.analysis.forecast import forecast
    from sdpd_dask.analysis.report import report
    from sdpd_dask.analysis.summary import summary
    from sdpd_dask.analysis.transition import impulse_response, stationary_form, transition_matrix
    from sdpd_dask.models.covariance import covariance
    from sdpd_dask.models.fit import fit
    from sdpd_dask.models.ingest import ingest
    from sdpd_dask.models.simulate import simulate
    from sdpd_dask.results.export import export
    from sdpd_dask.results.store import open_result
    from sdpd_dask.weights.carried import weights_matrix

__all__ = [
    "SdpdError",
    "SdpdWarning",
    "__version__",
    "backtest",
    "covariance",
    "diagnose",
    "export",
    "fill_gaps",
    "fit",
    "forecast",
    "impulse_response",
    "ingest",
    "open_result",
    "report",
    "simulate",
    "stationary_form",
    "summary",
    "transition_matrix",
    "weights_matrix",
]

# Imported on first use, so that `sdpd --help` does not wait for dask and Numba.
_HOMES = {
    "fit": "models.fit",
    "covariance": "models.covariance",
    "export": "results.export",
    "ingest": "models.ingest",
    "open_result": "results.store",
    "simulate": "models.simulate",
    "weights_matrix": "weights.carried",
    "backtest": "analysis.backtest",
    "diagnose": "analysis.diagnose",
    "fill_gaps": "analysis.fill",
    "forecast": "analysis.forecast",
    "report": "analysis.report",
    "summary": "analysis.summary",
    "impulse_response": "analysis.transition",
    "stationary_form": "analysis.transition",
    "transition_matrix": "analysis.transition",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

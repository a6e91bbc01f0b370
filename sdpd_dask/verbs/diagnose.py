"""The public function `diagnose`: test whether a fitted model suits its data.

`DiagnoseJob` serves it, `sdpd diagnose` and the report. The tests are in `diagnostics`.
"""

from typing import Any, Unpack

from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.diagnostics.diagnosis import Diagnosis, diagnosis_of
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.results.matching_data import open_data, original_data
from sdpd_dask.results.provenance import Product
from sdpd_dask.verbs.keywords import DIAGNOSE, DiagnoseKeywords
from sdpd_dask.verbs.skeleton import JobOnFit, open_selected_fit, opening_inputs


@listing_keywords
def diagnose(result: Any, data: Any = None, **options: Unpack[DiagnoseKeywords]) -> Diagnosis:
    """Check a fit's assumptions, and say what to do next.

    One check is a placebo test: whether shared shocks alone would give the same λ0.

    Parameters
    ----------
    result
        What `fit` returned, or its store.
    data
        The data of the fit. By default its own files, if they are still in place on a local disk.
        Without data, the checks that need them are skipped.

    Returns
    -------
    Diagnosis
        Print it for the findings in words. ``checks`` has each one by name, with its ``verdict``,
        ``text`` and ``facts``. ``model`` is the recommended model, ``command`` the next thing to
        run, and ``maps`` has the q-values.

    Examples
    --------
    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook")
    >>> diagnosis = sdpd.diagnose(result, panel.y)
    >>> diagnosis.model, diagnosis.checks["serial"].verdict
    ('stationary', 'ok')
    """
    return Diagnosis(DiagnoseJob(result, data, Options(DIAGNOSE, options)).run().dataset)


class DiagnoseJob(JobOnFit):
    kind = "diagnosis"

    def __init__(self, result: Any, data: Any, options: Options) -> None:
        with opening_inputs(options) as warnings:
            fit, options = open_selected_fit(result, options)
            if data is None:
                panel = original_data(fit, options)
            else:
                panel = open_data(fit, data, options, same_span=True, covariates=True)
            super().__init__(fit, panel, options, warnings)

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        return self.product(diagnosis_of(self.fit, self.panel, self.options.level, engine).maps)

"""The public function `report`: explain a fit on one HTML page.

`Report` serves it and `sdpd report`. It runs a diagnosis and a backtest, and `views.report` lays
them out.
"""

import os
from typing import Any, Unpack

from sdpd_dask.base.errors import InputError, SolveError, require, without_warnings
from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import writing
from sdpd_dask.diagnostics.diagnosis import Diagnosis
from sdpd_dask.forecasting.backtest import backtest_on_patch
from sdpd_dask.results.files import OutputFile
from sdpd_dask.results.provenance import Product
from sdpd_dask.verbs.diagnose import DiagnoseJob
from sdpd_dask.verbs.keywords import BACKTEST, DIAGNOSE, REPORT, ReportKeywords
from sdpd_dask.verbs.plot import require_plotting


@listing_keywords
def report(
    result: Any, data: Any = None, output: Any = None, **options: Unpack[ReportKeywords]
) -> str:
    """Write one HTML file: what was fitted and found, how far to trust it, and what to do next.

    Parameters
    ----------
    result
        What `fit` returned, or its store.
    data
        As for `diagnose`. Without data, the page leaves out what needs them.
    output
        The ``.html`` file, which may come second if there are no data.

    Returns
    -------
    str
        The verdict.

    Examples
    --------
    Without the data, only some of the checks can be run:

    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook")
    >>> sdpd.report(result, "report.html")
    'No check found a problem, but 6 of the 11 could not be run.'
    """
    if output is None and isinstance(data, str | os.PathLike) and str(data).endswith(".html"):
        data, output = None, data
    if output is None:
        raise InputError("the option 'output' is required: give the path of an .html file")
    return Report(result, data, Options(REPORT, {"output": output, **options})).write()


class Report:
    """Runs a diagnosis and a backtest of one fit, and writes the page that shows both."""

    def __init__(self, result: Any, data: Any, options: Options) -> None:
        require("jinja2", "plot", "a report")
        require_plotting("a report")
        self.options, shared = options, options.given_among(DIAGNOSE) | {"output": None}
        self.job = DiagnoseJob(result, data, Options(DIAGNOSE, shared))
        inputs = (place for identity in self.job.inputs for place in identity.places)
        self.file = OutputFile(options, [".html"], inputs)

    def write(self) -> str:
        from sdpd_dask.views.report import page  # It imports the plotting libraries.

        self.job.keep_scratch_beside(self.file.place)
        html, verdict = page(self.job.fit, Diagnosis(self.job.run().dataset), self._backtest())
        self.file.write(html.encode(errors="replace"))
        return verdict

    def _backtest(self) -> Product | str:
        """The backtest's scores, or a sentence on why there are none."""
        fit, panel = self.job.fit, self.job.panel
        if not self.options.backtest:
            return "No backtest was asked for."
        if fit.options.get("exog"):
            return "The covariates' future values are unknown, so there is no backtest."
        if panel is None:
            return "The data were not at hand, so there is no backtest."
        settings = {"steps": min(6, max(1, panel.time.steps // 20)), "origins": 100}
        try:
            with writing(self.job.scratch_root), self.job.working() as engine, without_warnings():
                return backtest_on_patch(fit, panel, Options(BACKTEST, settings), engine)
        except (InputError, SolveError) as error:
            return f"There is no backtest: {error}."

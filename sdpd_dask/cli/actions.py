"""What each command does, given its checked options."""

import textwrap
from pathlib import Path
from typing import Any

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.cli import fill_summary, forecast_summary, summary
from sdpd_dask.cli.cluster import cluster
from sdpd_dask.cli.summary import Summary
from sdpd_dask.diagnostics.diagnosis import Diagnosis
from sdpd_dask.results.files import OutputFile
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.store import as_result
from sdpd_dask.verbs.backtest import BacktestJob
from sdpd_dask.verbs.covariance import CovarianceJob
from sdpd_dask.verbs.demo import demo as run_demo
from sdpd_dask.verbs.diagnose import DiagnoseJob
from sdpd_dask.verbs.export import export as export_result
from sdpd_dask.verbs.fill_gaps import FillJob
from sdpd_dask.verbs.fit import FitJob
from sdpd_dask.verbs.forecast import ForecastJob
from sdpd_dask.verbs.ingest import IngestJob
from sdpd_dask.verbs.plot import plot as plot_result
from sdpd_dask.verbs.report import Report
from sdpd_dask.verbs.simulate import SimulateJob
from sdpd_dask.verbs.skeleton import Job, Outcome
from sdpd_dask.weights.saving import WRITERS
from sdpd_dask.weights.standalone import describe_weights, standalone_weights


def _on_cluster(job: Job) -> Outcome:
    """The job is open already, so mistakes have shown before any cluster starts."""
    if job.up_to_date:
        return job.run()
    with cluster(job.options):
        return job.run()


def fit(options: Options) -> Summary:
    job = FitJob(options.data, options.weights, options)
    if not options.dry_run:
        outcome = _on_cluster(job)
        return summary.of_outcome(outcome, summary.of_result(outcome.dataset))
    with cluster(options):
        if (plan := job.plan()) is None:
            raise InputError("a fit from covariances alone runs in this process, and has no plan")
        return summary.of_plan(plan.describe())


def diagnose(options: Options) -> Summary:
    outcome = _on_cluster(DiagnoseJob(options.result, options.data, options))
    found = Diagnosis(outcome.dataset)
    details = Summary(found.to_dict(), str(found))
    return summary.of_outcome(outcome, details, remind=False)


def forecast(options: Options) -> Summary:
    outcome = _on_cluster(ForecastJob(options.result, options.data, options))
    return summary.of_outcome(outcome, forecast_summary.of_forecast(outcome.dataset))


def backtest(options: Options) -> Summary:
    outcome = _on_cluster(BacktestJob(options.data, options.weights, options))
    return summary.of_outcome(outcome, forecast_summary.of_backtest(outcome.dataset))


def fill(options: Options) -> Summary:
    job = FillJob(options.result, options.data, options)
    if options.dry_run:
        with cluster(options):
            return fill_summary.of_preview(job.preview())
    outcome = _on_cluster(job)
    return summary.of_outcome(outcome, fill_summary.of_fill(outcome.dataset))


def report(options: Options) -> Summary:
    page = Report(options.result, options.data, options)
    with cluster(options):
        verdict = page.write()
    return summary.of_file(page.file.place, Summary({"verdict": verdict}, verdict))


def simulate(options: Options) -> Summary:
    return summary.of_outcome(SimulateJob(options).run())


def ingest(options: Options) -> Summary:
    outcome = IngestJob(options.data, options).run()
    return summary.of_outcome(outcome, summary.of_sizes(outcome.dataset))


def covariance(options: Options) -> Summary:
    outcome = _on_cluster(CovarianceJob(options.data, options))
    return summary.of_outcome(outcome, summary.of_sizes(outcome.dataset))


def weights(options: Options) -> Summary:
    if options.weights is None:
        raise InputError("the option 'weights' is required: give a kind such as knn:8, or a file")
    matrix, ids, inputs = standalone_weights(
        options.weights, options.data, options.normalize, options
    )
    found = summary.of_facts(describe_weights(matrix))
    if options.output is None:
        return found
    file = OutputFile(options, WRITERS, inputs)
    file.write(WRITERS[file.suffix](matrix, ids))
    return summary.of_file(file.place, found)


def export(options: Options) -> Summary:
    settings = options.given_among({"overwrite", "storage_options", "part", "select"})
    export_result(options.result, options.output, **settings)
    return summary.of_file(Place.of(options.output, options.storage_options))


def plot(options: Options) -> Summary:
    settings = options.given_among({"overwrite", "storage_options", "data", "output", "select"})
    named = [options.locations] if isinstance(options.locations, str) else options.locations
    locations = [_place(one) for one in named] or None
    plot_result(options.result, options.variables, locations=locations, **settings)
    return summary.of_file(Place.of(options.output, options.storage_options))


def _place(named: Any) -> Any:
    """An id, or coordinates from text such as lat=40,lon=320."""
    if not isinstance(named, str) or "=" not in named:
        return named
    try:
        return {key: float(value) for key, value in (pair.split("=") for pair in named.split(","))}
    except ValueError:
        raise InputError(
            f"{named!r} is no place: give an id, or numbers such as lat=40,lon=320"
        ) from None


def demo(options: Options) -> Summary:
    text = run_demo(Path(options.output))
    return Summary(
        {"state": "done", "output": options.output},
        textwrap.fill(text, 100, break_on_hyphens=False, break_long_words=False),
    )


def info(options: Options) -> Summary:
    dataset = as_result(options.store, options.storage_options, ())[0]
    provenance = read_provenance(dataset)
    found = (summary.of_result if provenance["kind"] == "fit" else summary.of_sizes)(dataset)
    return Summary(found.facts, f"{found.text}\n\n{summary.of_provenance(provenance)}")

"""What each command does once its options are checked.

Each function has the name of a command, by which `steps.carry_out` finds it. It opens the job that
the Python function would, runs it on the chosen cluster, and returns what is to be printed.
"""

import textwrap
from pathlib import Path
from typing import Any

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.cli import summary
from sdpd_dask.cli.cluster import cluster
from sdpd_dask.cli.summary import Printout
from sdpd_dask.diagnostics.diagnosis import Diagnosis
from sdpd_dask.results.files import OutputFile
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.store import ESTIMATES, as_result
from sdpd_dask.verbs.average import AverageJob
from sdpd_dask.verbs.backtest import BacktestJob
from sdpd_dask.verbs.compare import CompareJob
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
    """Run a job that has opened its inputs. A cluster is started only if there is work to do."""
    if job.up_to_date:
        return job.run()
    with cluster(job.options):
        return job.run()


def fit(options: Options) -> Printout:
    job = FitJob(options.data, options.weights, options)
    if not options.dry_run:
        outcome = _on_cluster(job)
        return summary.of_outcome(outcome, summary.of_result(outcome.dataset))
    with cluster(options):
        if (plan := job.plan()) is None:
            raise InputError("a fit from covariances alone runs in this process, and has no plan")
        return summary.of_plan(plan.describe())


def diagnose(options: Options) -> Printout:
    outcome = _on_cluster(DiagnoseJob(options.result, options.data, options))
    found = Diagnosis(outcome.dataset)
    details = Printout(found.to_dict(), str(found))
    return summary.of_outcome(outcome, details, remind=False)


def average(options: Options) -> Printout:
    outcome = _on_cluster(AverageJob(options.result, options.regions, options.data, options))
    return summary.of_outcome(outcome, summary.of_result(outcome.dataset))


def compare(options: Options) -> Printout:
    job = CompareJob(options.first, options.second, options.regions, options.data, options)
    outcome = _on_cluster(job)
    return summary.of_outcome(outcome, summary.of_result(outcome.dataset))


def forecast(options: Options) -> Printout:
    outcome = _on_cluster(ForecastJob(options.result, options.data, options))
    return summary.of_outcome(outcome, summary.of_forecast(outcome.dataset))


def backtest(options: Options) -> Printout:
    outcome = _on_cluster(BacktestJob(options.data, options.weights, options))
    return summary.of_outcome(outcome, summary.of_backtest(outcome.dataset))


def fill(options: Options) -> Printout:
    job = FillJob(options.result, options.data, options)
    if options.dry_run:
        with cluster(options):
            return summary.of_fill_preview(job.preview())
    outcome = _on_cluster(job)
    return summary.of_outcome(outcome, summary.of_fill(outcome.dataset))


def report(options: Options) -> Printout:
    page = Report(options.result, options.data, options)
    with cluster(options):
        verdict = page.write()
    return summary.of_file(page.file.place, Printout({"verdict": verdict}, verdict))


def simulate(options: Options) -> Printout:
    return summary.of_outcome(SimulateJob(options).run())


def ingest(options: Options) -> Printout:
    outcome = IngestJob(options.data, options).run()
    return summary.of_outcome(outcome, summary.of_sizes(outcome.dataset))


def covariance(options: Options) -> Printout:
    outcome = _on_cluster(CovarianceJob(options.data, options))
    return summary.of_outcome(outcome, summary.of_sizes(outcome.dataset))


def weights(options: Options) -> Printout:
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


def export(options: Options) -> Printout:
    settings = options.given_among({"overwrite", "storage_options", "part", "select"})
    export_result(options.result, options.output, **settings)
    return summary.of_file(Place.of(options.output, options.storage_options))


def plot(options: Options) -> Printout:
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


def demo(options: Options) -> Printout:
    text = run_demo(Path(options.output))
    return Printout(
        {"state": "done", "output": options.output},
        textwrap.fill(text, 100, break_on_hyphens=False, break_long_words=False),
    )


def info(options: Options) -> Printout:
    dataset = as_result(options.store, options.storage_options, ())[0]
    provenance = read_provenance(dataset)
    found = (summary.of_result if provenance["kind"] in ESTIMATES else summary.of_sizes)(dataset)
    return Printout(found.facts, f"{found.text}\n\n{summary.of_provenance(provenance)}")

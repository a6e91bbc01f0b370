"""What each command does."""

from typing import Any

from sdpd_dask.analysis.backtest import Backtest
from sdpd_dask.analysis.diagnose import Diagnosing, Diagnosis
from sdpd_dask.analysis.fill import Filling
from sdpd_dask.analysis.forecast import Forecast
from sdpd_dask.analysis.passes import Analysis
from sdpd_dask.analysis.report import Report
from sdpd_dask.cli import commands, summary
from sdpd_dask.cli.cluster import cluster
from sdpd_dask.cli.summary import Summary
from sdpd_dask.errors import InputError
from sdpd_dask.models.covariance import Covariance
from sdpd_dask.models.fitting import Fit
from sdpd_dask.models.ingest import Ingestion
from sdpd_dask.models.job import Outcome
from sdpd_dask.models.simulate import Simulation
from sdpd_dask.results.export import export as export_result
from sdpd_dask.results.files import OutputFile
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.store import as_result
from sdpd_dask.storage import Place
from sdpd_dask.weights.saving import WRITERS
from sdpd_dask.weights.standalone import describe_weights, standalone_weights


def fit(command: commands.FitCommand) -> Summary:
    job = Fit(command.data, command.weights, command)  # Mistakes show before any cluster starts.
    if command.dry_run:
        with cluster(command, command):
            return summary.of_plan(job.plan.describe())
    outcome = _carry_out(job, command)
    return summary.of_outcome(outcome, summary.of_result(outcome.dataset))


def _carry_out(task: Fit | Analysis | Backtest, command: Any) -> Outcome:
    if task.job.up_to_date:
        return task.run()
    with cluster(command, command):
        return task.run()


def diagnose(command: commands.DiagnoseCommand) -> Summary:
    outcome = _carry_out(Diagnosing.of(command.result, command.data, command), command)
    found = Diagnosis(outcome.dataset)
    details = Summary(found.to_dict(), str(found))
    return summary.of_outcome(outcome, details, remind=False)


def forecast(command: commands.ForecastCommand) -> Summary:
    outcome = _carry_out(Forecast(command.result, command.data, command), command)
    return summary.of_outcome(outcome, summary.of_forecast(outcome.dataset))


def backtest(command: commands.BacktestCommand) -> Summary:
    outcome = _carry_out(Backtest(command.data, command.weights, command), command)
    return summary.of_outcome(outcome, summary.of_backtest(outcome.dataset))


def fill(command: commands.FillCommand) -> Summary:
    outcome = _carry_out(Filling(command.result, command.data, command), command)
    count = read_provenance(outcome.dataset)["filled"]
    return summary.of_outcome(outcome, summary.of_facts({"values_filled": count}))


def report(command: commands.ReportCommand) -> Summary:
    page = Report(command.result, command.data, command)
    with cluster(command, command):
        verdict = page.write()
    return summary.of_file(page.file.place, Summary({"verdict": verdict}, verdict))


def simulate(command: commands.SimulateCommand) -> Summary:
    return summary.of_outcome(Simulation(command).run())


def ingest(command: commands.IngestCommand) -> Summary:
    outcome = Ingestion(command.data, command).run()
    return summary.of_outcome(outcome, summary.of_sizes(outcome.dataset))


def covariance(command: commands.CovarianceCommand) -> Summary:
    job = Covariance(command.data, command)
    with cluster(command, command):
        outcome = job.run()
    return summary.of_outcome(outcome, summary.of_sizes(outcome.dataset))


def weights(command: commands.WeightsCommand) -> Summary:
    if command.weights is None:
        raise InputError("the option 'weights' is required: give a kind such as knn:8, or a file")
    matrix, ids, inputs = standalone_weights(
        command.weights, command.data, command.normalize, command
    )
    found = summary.of_facts(describe_weights(matrix))
    if command.output is None:
        return found
    file = OutputFile(command, WRITERS, inputs)
    file.write(WRITERS[file.suffix](matrix, ids))
    return summary.of_file(file.place, found)


def export(command: commands.ExportCommand) -> Summary:
    settings = command.model_dump(include={"overwrite", "storage_options"})
    export_result(command.result, command.output, **settings)
    return summary.of_file(Place.of(command.output, command.storage_options))


def info(command: commands.InfoCommand) -> Summary:
    dataset = as_result(command.store, command.storage_options, ())[0]
    provenance = read_provenance(dataset)
    found = (summary.of_result if provenance["kind"] == "fit" else summary.of_sizes)(dataset)
    return Summary(found.facts, f"{found.text}\n\n{summary.of_provenance(provenance)}")

"""What each command does."""

from sdpd_dask.cli import commands, summary
from sdpd_dask.cli.cluster import cluster
from sdpd_dask.cli.summary import Summary
from sdpd_dask.models.fit import Fit
from sdpd_dask.models.simulate import Simulation
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.store import open_stored
from sdpd_dask.storage import Place


def fit(command: commands.FitCommand) -> Summary:
    job = Fit(command.data, command.weights, command)  # Mistakes show before any cluster starts.
    if job.job.up_to_date and not command.dry_run:
        outcome = job.run()
    else:
        with cluster(command, command):
            if command.dry_run:
                return summary.of_plan(job.plan.describe())
            outcome = job.run()
    return summary.of_outcome(outcome, summary.of_result(outcome.dataset))


def simulate(command: commands.SimulateCommand) -> Summary:
    return summary.of_outcome(Simulation(command).run())


def info(command: commands.InfoCommand) -> Summary:
    dataset = open_stored(Place.of(command.store, command.storage_options))
    provenance = read_provenance(dataset)
    if provenance["kind"] == "fit":
        found = summary.of_result(dataset)
    else:
        found = Summary(
            {"provenance": provenance}, summary.table({str(k): n for k, n in dataset.sizes.items()})
        )
    return Summary(found.facts, f"{found.text}\n\n{summary.of_provenance(provenance)}")

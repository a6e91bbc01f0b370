"""The commands that do work: each one's settings, for flags and job files alike."""

from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

from sdpd_dask.options import (
    AnalysisOptions,
    BacktestOptions,
    Count,
    CovarianceOptions,
    DiagnoseOptions,
    FitOptions,
    ForecastOptions,
    IngestOptions,
    Options,
    OutputOptions,
    PanelOptions,
    ReportOptions,
    SimulateOptions,
    StorageOptions,
    Text,
    WeightsOptions,
    option,
)

if TYPE_CHECKING:
    from sdpd_dask.cli.summary import Summary


class ClusterOptions(Options):
    workers: Count | None = option(None, "Start a local cluster of N worker processes.", "N")
    threads: Count | None = option(None, "Threads of each worker, or of this process.", "N")
    scheduler: Text | None = option(None, "Join a scheduler, as in tcp://host:8786.", "ADDRESS")
    scheduler_file: Text | None = option(
        None, "Join the scheduler that wrote this file.", "PATH", path=True
    )


class Command(Options):
    """Its docstring is its help, and the function of its name in `actions` carries it out."""

    name: ClassVar[str]
    #: The settings that the command line takes as arguments and not as flags.
    arguments: ClassVar[tuple[str, ...]] = ()

    def run(self) -> "Summary":
        return getattr(import_module("sdpd_dask.cli.actions"), self.name)(self)


class DataInput(Options):
    data: Any = option(..., "The input: a path, a quoted glob, or a URL.", path=True)


class WeightsInput(Options):
    weights: Text | None = option(
        None,
        "rook, queen, knn:8, distance:250km, correlation, correlation:20, or a file.",
        "SPEC",
        path=True,
    )


class ResultInput(Options):
    result: Text = option(..., "A fit's Zarr store: a path or URL.", path=True)


class Destination(Options):
    output: Text = option(..., "The Zarr store to write: a path or URL.", "PATH", path=True)


class FitCommand(Command, ClusterOptions, FitOptions, WeightsInput, DataInput):
    """Fit a model to the panel in DATA.

    \b
      sdpd fit 'sst/*.nc' --var sst --weights rook --anomalies month -o fit.zarr
    """

    name = "fit"
    arguments = ("data",)
    dry_run: bool = option(False, "Print the plan, and stop.")


class OriginalInput(Options):
    data: Any = option(None, "The data, if the fit's own files have moved.", path=True)


class DiagnoseCommand(Command, ClusterOptions, DiagnoseOptions, OriginalInput, ResultInput):
    """Check the assumptions of the fit in RESULT, and say which model the data support.

    DATA is needed only if the fit's own files have moved. -o keeps the maps of the tests.
    """

    name = "diagnose"
    arguments = ("result", "data")


class ForecastCommand(
    Command, ClusterOptions, Destination, ForecastOptions, DataInput, ResultInput
):
    """Forecast from the end of DATA with the fit in RESULT.

    \b
      sdpd forecast fit.zarr 'sst/*.nc' --steps 6 -o forecast.zarr
    """

    name = "forecast"
    arguments = ("result", "data")


class BacktestCommand(Command, ClusterOptions, BacktestOptions, WeightsInput, DataInput):
    """Fit on the early part of DATA, and score forecasts of the rest.

    \b
      sdpd backtest 'sst/*.nc' --weights rook --anomalies month --steps 6
    """

    name = "backtest"
    arguments = ("data",)


class FillCommand(Command, ClusterOptions, Destination, AnalysisOptions, DataInput, ResultInput):
    """Fill the gaps in DATA, with the W of the fit in RESULT."""

    name = "fill"
    arguments = ("result", "data")


class ReportCommand(Command, ClusterOptions, ReportOptions, OriginalInput, ResultInput):
    """Write one HTML page about the fit in RESULT: verdict, maps, checks and backtest.

    DATA is needed only if the fit's own files have moved.
    """

    name = "report"
    arguments = ("result", "data")
    output: Text = option(..., "An .html file.", "PATH", path=True)


class SimulateCommand(Command, Destination, SimulateOptions):
    """Draw a panel from the model, with its true coefficients and W.

    \b
      sdpd simulate --design rook --locations 100x200 --steps 500 -o panel.zarr
    """

    name = "simulate"


class IngestCommand(Command, Destination, IngestOptions, DataInput):
    """Store DATA as a Zarr panel that later runs read at full speed.

    \b
      sdpd ingest readings.csv --coordinates stations.csv -o panel.zarr
    """

    name = "ingest"
    arguments = ("data",)


class CovarianceCommand(Command, ClusterOptions, Destination, CovarianceOptions, DataInput):
    """Write the covariances between all locations of DATA, block by block.

    \b
      sdpd covariance 'sst/*.nc' --anomalies month --threshold 0.2 -o sigma0.zarr
    """

    name = "covariance"
    arguments = ("data",)


class WeightsCommand(Command, OutputOptions, WeightsOptions, PanelOptions, WeightsInput):
    """Build or read a W, summarise it, and save it.

    DATA gives the locations. Without it they are those of --coordinates, or of the weights file.

    \b
      sdpd weights --coordinates stations.csv --weights knn:8:gaussian -o w.npz
    """

    name = "weights"
    arguments = ("data",)
    data: Any = option(None, "The input: a path, a quoted glob, or a URL.", path=True)
    output: Text | None = option(None, "A .npz, .gal, .gwt, .mtx or .csv file.", "PATH", path=True)


class ExportCommand(Command, OutputOptions, ResultInput):
    """Write the store RESULT as NetCDF, or a fit as a table with a row for each location."""

    name = "export"
    arguments = ("result",)
    output: Text = option(..., "A .nc, .csv or .parquet file.", "PATH", path=True)


class InfoCommand(Command, StorageOptions):
    """Summarise the result in STORE, and say how it was made."""

    name = "info"
    arguments = ("store",)
    store: Text = option(..., "A path or URL.", path=True)


COMMANDS: dict[str, type[Command]] = {command.name: command for command in Command.__subclasses__()}

"""The table of commands: each one's help, options and example.

`flags` makes the command line from it, and `jobfile` checks job files against it. A command has the
options of its Python function, and adds its inputs and the choice of a cluster. The function of
the same name in `actions` carries it out.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from sdpd_dask.base.keywords import OPENING, Count, OverwriteKeyword, StorageKeywords, Text
from sdpd_dask.base.options import REQUIRED, Option, OptionTable, declared, path_option
from sdpd_dask.models.protocol.keywords import NormalizeKeyword
from sdpd_dask.verbs import keywords


class Command(NamedTuple):
    help: str
    table: OptionTable
    #: The options that the command line takes as arguments and not as flags.
    arguments: tuple[str, ...] = ()
    example: str = ""


def _output(about: str = "The Zarr store to write: a path or URL.") -> dict[str, Option]:
    return {"output": path_option(about, REQUIRED, Text)}


_CLUSTER = {
    "workers": Option(
        None, "Start a local cluster of N worker processes.", "N", Count, decides=False
    ),
    "threads": Option(
        None, "Threads of each worker, or of this process.", "N", Count, decides=False
    ),
    "scheduler": Option(
        None, "Join a scheduler, as in tcp://host:8786.", "ADDRESS", Text, decides=False
    ),
    "scheduler_file": path_option("Join the scheduler that wrote this file.", None, Text),
}
_DATA = {"data": path_option("The input: a path, a quoted glob, or a URL.", REQUIRED, Any)}
_ANY_DATA = {"data": replace(_DATA["data"], default=None)}
_RESULT = {"result": path_option("A fit's Zarr store: a path or URL.", REQUIRED, Text)}
_STORE = {"result": path_option("The Zarr store of any output: a path or URL.", REQUIRED, Text)}
_FITS = {
    name: path_option(f"The {name} fit's Zarr store: a path or URL.", REQUIRED, Text)
    for name in ("first", "second")
}
_REGIONS = {
    "regions": path_option(
        "A map of labels in NetCDF or Zarr, polygons, or a table of ids and regions.", None, Any
    )
}
_KINDS = "rook, queen, knn:8, distance:250km, correlation, correlation:20, or a file."
_WEIGHTS = {"weights": path_option(_KINDS, None, Text, "SPEC")}
_FILE = declared(OverwriteKeyword, StorageKeywords)
_DRY_RUN = {"dry_run": Option(False, "Print the plan, and stop.", check=bool, decides=False)}

COMMANDS = {
    "fit": Command(
        "Fit a model to the panel in DATA.",
        _DATA | _WEIGHTS | keywords.FIT | _CLUSTER | _DRY_RUN,
        ("data",),
        "'sst/*.nc' --var sst --weights rook --anomalies month -o fit.zarr",
    ),
    "diagnose": Command(
        "Check the assumptions of the fit in RESULT, and say which model the data support.\n\n"
        "DATA is needed only if the fit's own files have moved. -o keeps the maps of the tests.",
        _RESULT | _ANY_DATA | keywords.DIAGNOSE | _CLUSTER,
        ("result", "data"),
    ),
    "average": Command(
        "Average the maps of the fit in RESULT over regions, with standard errors.\n\n"
        "DATA is needed only if the fit's own files have moved.",
        _RESULT | _ANY_DATA | _REGIONS | keywords.AVERAGE | _CLUSTER,
        ("result", "data"),
        "fit.zarr --regions basins.nc -o means.zarr",
    ),
    "compare": Command(
        "Test what has changed from the fit in FIRST to that in SECOND, by location or by region."
        "\n\nDATA is needed only if the fits' own files have moved: one input, or one for each.",
        _FITS | _ANY_DATA | _REGIONS | keywords.COMPARE | _CLUSTER,
        ("first", "second", "data"),
        "early.zarr late.zarr --regions basins.nc -o change.zarr",
    ),
    "forecast": Command(
        "Forecast from the end of DATA with the fit in RESULT.",
        _RESULT | _DATA | keywords.FORECAST | _output() | _CLUSTER,
        ("result", "data"),
        "fit.zarr 'sst/*.nc' --steps 6 -o forecast.zarr",
    ),
    "backtest": Command(
        "Fit on the early part of DATA, and score forecasts of the rest.",
        _DATA | _WEIGHTS | keywords.BACKTEST | _CLUSTER,
        ("data",),
        "'sst/*.nc' --weights rook --anomalies month --steps 6",
    ),
    "fill": Command(
        "Fill the gaps in DATA, with the W of the fit in RESULT, and give each an interval.",
        _RESULT | _DATA | keywords.FILL | _output() | _CLUSTER | _DRY_RUN,
        ("result", "data"),
        "fit.zarr 'sst/*.nc' -o whole.zarr",
    ),
    "report": Command(
        "Write one HTML page about the fit in RESULT: verdict, maps, checks and backtest.\n\n"
        "DATA is needed only if the fit's own files have moved.",
        _RESULT | _ANY_DATA | keywords.REPORT | _output("An .html file.") | _CLUSTER,
        ("result", "data"),
    ),
    "simulate": Command(
        "Draw a panel from the model, with its true coefficients and W.",
        keywords.SIMULATE | _output(),
        example="--design rook --locations 100x200 --steps 500 -o panel.zarr",
    ),
    "ingest": Command(
        "Store DATA as a Zarr panel that later runs read at full speed.",
        _DATA | keywords.INGEST | _output(),
        ("data",),
        "readings.csv --coordinates stations.csv -o panel.zarr",
    ),
    "covariance": Command(
        "Write the covariances between all locations of DATA, chunk by chunk.",
        _DATA | keywords.COVARIANCE | _output() | _CLUSTER,
        ("data",),
        "'sst/*.nc' --anomalies month --threshold 0.2 -o sigma0.zarr",
    ),
    "weights": Command(
        "Build or read a W, summarise it, and save it.\n\nDATA gives the locations. Without it "
        "they are those of --coordinates, or of the weights file.",
        (_ANY_DATA | _WEIGHTS | declared(NormalizeKeyword) | OPENING | _FILE)
        | {"output": path_option("A .npz, .gal, .gwt, .mtx or .csv file.", None, Text)},
        ("data",),
        "--coordinates stations.csv --weights knn:8:gaussian -o w.npz",
    ),
    "plot": Command(
        "Draw the fit, comparison, forecast or other output in RESULT.",
        (_STORE | keywords.PLOT | _output("A .png, .pdf or .svg file."))
        | {
            "locations": Option(
                (), "Whose series to draw: an id, or as in lat=40,lon=320.", "PLACE", Any
            )
        },
        ("result",),
        "fit.zarr -o maps.png",
    ),
    "export": Command(
        "Write the store RESULT as a file for another program.",
        _STORE | keywords.EXPORT | _output("A .nc, .csv, .parquet, .xlsx, .gpkg or .tif file."),
        ("result",),
        "fit.zarr -o fit.csv",
    ),
    "demo": Command(
        "Fit observed sea temperature from an installed package, and draw how it drifts.",
        {"output": path_option("The folder for demo.zarr and demo.png.", "sdpd-demo", Text)},
    ),
    "info": Command(
        "Summarise the result in STORE, and say how it was made.",
        declared(StorageKeywords, store=path_option("A path or URL.", REQUIRED, Text)),
        ("store",),
    ),
}

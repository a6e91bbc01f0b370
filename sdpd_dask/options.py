"""Every option, declared once for the Python functions, the command and job files."""

import datetime
import os
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, ValidationError

from sdpd_dask.errors import InputError, redact, suggest


def _bytes(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    from dask.utils import parse_bytes

    try:
        return parse_bytes(value)
    except ValueError:
        raise ValueError("give a size such as 2GB or 512MiB") from None


def _text(value: Any) -> Any:
    """Labels come as dates and numbers too, from Python and from TOML."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value if isinstance(value, list | dict) else str(value)


def _source_name(value: Any) -> str | None:
    """A file or a DataFrame, as provenance records it."""
    if isinstance(value, str | os.PathLike):
        return redact(os.fspath(value))
    return None if value is None else type(value).__name__


def _source_names(values: Iterable[Any]) -> list[str | None]:
    return [_source_name(value) for value in values]


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _interval(value: Any) -> Any:
    if isinstance(value, slice):
        return value.start, value.stop
    return value.split(":") if isinstance(value, str) else value


def _shape(value: Any) -> Any:
    return re.split("[x×,]", value) if isinstance(value, str) else _listed(value)


Size = Annotated[int, BeforeValidator(_bytes), Field(gt=0)]
Text = Annotated[str, BeforeValidator(_text)]
Interval = Annotated[tuple[float, float], BeforeValidator(_interval)]
Count = Annotated[int, Field(gt=0)]
Share = Annotated[float, Field(gt=0, lt=1)]


def option(default: Any, about: str, metavar: str | None = None, *, path: bool = False) -> Any:
    """Declare an option. In a job file, a `path` is relative to the file."""
    return Field(default, description=about, json_schema_extra={"metavar": metavar, "path": path})


class Options(BaseModel):
    """A validated, immutable set of options."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate `values`, in which None means "not given"."""
        for name in values:
            if name not in cls.model_fields:
                raise InputError(f"unknown option {name!r}: {suggest(name, cls.model_fields)}")
        try:
            return cls(**{name: value for name, value in values.items() if value is not None})
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            if first["type"] == "missing" and len(first["loc"]) == 1:
                about = cls.model_fields[name].description
                raise InputError(f"the option {name!r} is required: {about}") from None
            given = "" if name == "storage_options" else f" = {values[name]!r:.80}"
            reason = first["msg"].removeprefix("Value error, ")
            raise InputError(f"bad option {name}{given}: {reason}") from None

    def recorded(self, names: Iterable[str], *, defaults: bool) -> dict[str, Any]:
        """Some options as JSON values, with or without those that are at their defaults."""
        values = self.model_dump(mode="json", include=set(names))
        if defaults:
            return values
        usual = type(self).model_construct().model_dump(mode="json", include=set(names))
        return {key: value for key, value in values.items() if usual.get(key, ...) != value}


class StorageOptions(Options):
    storage_options: dict[str, Any] = option(
        {}, "Passed to fsspec for every URL. Never recorded.", "KEY=VALUE"
    )


class ScratchOptions(StorageOptions):
    scratch: Text | None = option(
        None, "A folder that all workers see. Default: inside the output.", "PATH", path=True
    )


class TableOptions(Options):
    """How to read a table, where it does not show."""

    layout: Literal["auto", "long", "wide", "time-columns"] = option(
        "auto", "A table has a row for each value, for each time, or for each location."
    )
    location_dim: Text | None = option(None, "A table's column of location ids.", "NAME")
    lat: Text | None = option(None, "The column of latitudes.", "NAME")
    lon: Text | None = option(None, "The column of longitudes.", "NAME")
    coordinates: Annotated[Any, PlainSerializer(_source_name)] = option(
        None, "A table of ids with lat and lon, or x and y.", "PATH", path=True
    )
    header: Literal["auto", "yes", "no"] = option("auto", "Whether a table has a row of names.")
    sheet: Text | None = option(None, "The sheet of a workbook.", "NAME")
    date_format: Text | None = option(None, "How dates are spelt, such as %d/%m/%Y.", "FORMAT")
    decimal: Literal[".", ","] | None = option(None, "The decimal mark, if 1,234 leaves doubt.")
    encoding: Text | None = option(None, "The code page of text that is not Unicode.", "NAME")


class ReadOptions(TableOptions):
    """Which part of the input is the panel."""

    var: Text | None = option(None, "The variable or column, if there are several.", "NAME")
    time_dim: Text | None = option(None, "The time dimension or column, if in doubt.", "NAME")
    select: dict[str, Text] = option(
        {}, "One label of a further dimension, such as level=500.", "DIM=LABEL"
    )
    start: Text | None = option(None, "The first time to use, such as 1991 or 1991-06.", "TIME")
    end: Text | None = option(None, "The last time to use, inclusive.", "TIME")
    last: Count | None = option(None, "Use only the last N time steps.", "N")
    region: dict[str, Interval] = option(
        {}, "Keep a range of a coordinate, such as lat=20:60 or lon=-80:10.", "COORD=LOW:HIGH"
    )
    missing_values: Annotated[tuple[float, ...], BeforeValidator(_listed)] = option(
        (), "A value that means missing, such as -9999.", "VALUE"
    )


class PanelOptions(ScratchOptions, ReadOptions):
    """All that opening an input needs."""

    def given_for_reading(self) -> dict[str, Any]:
        """What a later step needs to read the same input in the same way."""
        return self.recorded(ReadOptions.model_fields, defaults=False)


class WeightsOptions(Options):
    """How W is scaled."""

    normalize: Literal["auto", "l1", "l2", "none"] = option(
        "auto", "Row scaling of W. auto: l1 for built neighbourhoods, a supplied matrix as given."
    )


class BaselineOptions(Options):
    """What is removed from each series."""

    anomalies: Literal["month", "dayofyear", "hour"] | None = option(
        None, "Remove each location's seasonal means. Its overall mean is always removed."
    )
    detrend: bool = option(False, "Remove each location's linear trend.")


class ThresholdOptions(Options):
    threshold: Annotated[float, Field(ge=0, allow_inf_nan=False)] | Literal["auto"] | None = option(
        None, "Set covariances under this size to zero; auto chooses it by validation.", "SIZE|auto"
    )


class ModelOptions(ThresholdOptions, BaselineOptions):
    """What is estimated."""

    model: Literal["stationary", "generalized", "classic", "var"] = option(
        "stationary", "The model."
    )
    estimator: Literal["quadratic", "efficient"] = option(
        "quadratic", "The stationary model's estimator: the paper's, or a sharper one."
    )
    root_selection: Literal["auto", "exact", "sketch"] = option(
        "auto", "How the root is chosen. auto: exact when min(p, T) <= 2048."
    )
    covariances: Annotated[tuple[Any, ...], PlainSerializer(_source_names)] = option(
        (), "Fit from stored covariances: give it for lag 0, then for lag 1.", "STORE", path=True
    )
    equations: Literal["all", "local"] = option(
        "all", "The generalized model's Yule-Walker equations: all p, or a few local ones."
    )
    exog: Annotated[tuple[Text, ...], BeforeValidator(_listed)] = option(
        (), "A covariate of the classic model; 'W*name' is its spatial lag.", "NAME"
    )
    effects: Literal["individual", "twoways"] = option(
        "individual", "The classic model's fixed effects."
    )
    bias_correction: bool = option(True, "Remove the classic model's bias of order 1/T.")


class OutputOptions(StorageOptions):
    output: Any = option(None, "The Zarr store to write: a path or URL.", "PATH", path=True)
    overwrite: bool = option(False, "Replace an earlier output, once the new one is whole.")


class RunOptions(OutputOptions, ScratchOptions):
    """Where and within what limits the work is done. None of these changes a result."""

    memory_limit: Size | None = option(
        None, "Memory of each worker, or of this process on threads, such as 2GiB.", "SIZE"
    )
    cluster_timeout: Annotated[float, Field(gt=0, allow_inf_nan=False)] = option(
        30.0, "How long to wait for a scheduler or a worker.", "SECONDS"
    )

    def decisive(self, *, defaults: bool) -> dict[str, Any]:
        """The options that decide a result's numbers: not these, nor any that a command adds."""
        classes = (c for c in type(self).__mro__ if issubclass(c, RunOptions))
        own = next(c for c in classes if c.__module__ == __name__)
        return self.recorded(own.model_fields.keys() - RunOptions.model_fields, defaults=defaults)


class IngestOptions(RunOptions, PanelOptions):
    pass


class CovarianceOptions(RunOptions, ThresholdOptions, BaselineOptions, PanelOptions):
    lag: Annotated[int, Field(ge=0, le=1)] = option(0, "0 for Σ0, 1 for Σ1.", "0|1")


class FitOptions(RunOptions, ModelOptions, WeightsOptions, PanelOptions):
    pass


class AnalysisOptions(RunOptions, PanelOptions):
    pass


class HorizonOptions(Options):
    steps: Count = option(1, "How many steps ahead.", "N")
    level: Share = option(0.9, "The share of outcomes that intervals should hold.", "SHARE")
    guard: bool = option(True, "Hold the model near a simple base. Off: the plain formula.")


class ForecastOptions(AnalysisOptions, HorizonOptions):
    pass


class BacktestOptions(FitOptions, HorizonOptions):
    steps: Count = option(3, "The longest horizon.", "N")
    holdout: Annotated[float, Field(gt=0, allow_inf_nan=False)] = option(
        0.2, "The share of the times to hold out, or their number.", "SHARE|N"
    )
    origins: Count | None = option(None, "Forecast from at most N of those times.", "N")


class DiagnoseOptions(AnalysisOptions):
    level: Share = option(0.05, "The tests' size, and their false discovery rate.", "SHARE")


class ReportOptions(AnalysisOptions):
    backtest: bool = option(True, "Include a backtest.")


class DesignOptions(Options):
    """What is simulated."""

    model: Literal["stationary", "generalized", "classic"] = option("stationary", "The model.")
    coefficients: Annotated[tuple[float, float, float] | None, BeforeValidator(_shape)] = option(
        None, "The classic model's λ0, λ1 and λ2. Default: drawn.", "L0,L1,L2"
    )
    design: Literal["W1", "W2", "W3", "rook", "queen"] = option(
        "rook", "One of the paper's three matrices, or a grid."
    )
    locations: Annotated[tuple[Count, ...], BeforeValidator(_shape)] = option(
        ..., "The number of locations, or a grid's shape such as 100x200.", "P|NYxNX"
    )
    steps: Annotated[int, Field(ge=4)] = option(..., "The number of time steps.", "T")
    seed: Annotated[int, Field(ge=0)] = option(0, "Fixes W, the coefficients and the errors.", "N")
    replication: Annotated[int, Field(ge=0)] = option(
        0, "Redraws the errors only, keeping W and the coefficients.", "N"
    )
    errors: Literal["correlated", "independent"] = option(
        "correlated", "The paper's cross-correlated errors, or independent ones."
    )
    dtype: Literal["float32", "float64"] = option("float64", "The type of the data.")
    chunks: Literal["location", "time"] = option(
        "location", "Stored chunks hold whole series, or whole maps."
    )


class SimulateOptions(RunOptions, DesignOptions):
    pass

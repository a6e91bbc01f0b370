"""Laying out any output as a flat table, for `sdpd.table` and the file formats of `sdpd.export`.

A fit's table gains p-values, q-values and its status flags in words. Tables come in pieces, so that
a large one is never held whole.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.diagnostics.diagnosis import Diagnosis
from sdpd_dask.diagnostics.kernels.local import adjusted
from sdpd_dask.kernels.status import Status, is_trusted
from sdpd_dask.results.variables import location_status
from sdpd_dask.views import inferences
from sdpd_dask.views.backtests import descriptions
from sdpd_dask.views.shown import Shown

#: The most rows in one piece.
ROWS = 200_000
#: A 95% interval reaches this many standard errors to each side.
_REACH = 1.959964


def parts_of(shown: Shown) -> list[str]:
    """The tables that an output has, with its usual one first."""
    if shown.is_regional:
        return ["regions"]
    if shown.kind == "fit" and not shown.fit.is_local:
        return ["coefficients", "locations"]
    return [*{"backtest": ["scores"], "diagnosis": ["checks"]}.get(shown.kind, []), "locations"]


def with_tests(pairs: Mapping[str, Any]) -> pd.DataFrame:
    """Estimates and their standard errors, with tests against zero and 95% intervals."""
    value, error = np.array([*pairs.values()], float).reshape(-1, 2).T
    z = value / np.where(error > 0, error, np.nan)
    table = {"term": list(pairs), "estimate": value, "std_error": error, "z": z}
    ends = {"lower": value - _REACH * error, "upper": value + _REACH * error}
    return pd.DataFrame(table | {"p_value": 2 * ndtr(-np.abs(z))} | ends)


class Table:
    """Variables that share some dimensions, with a row for each combination of their labels."""

    def __init__(self, shown: Shown, part: str | None) -> None:
        part, self.shown = part or parts_of(shown)[0], shown
        if part not in parts_of(shown):
            raise InputError(f"a {shown.kind} has no part={part!r}: use {some(parts_of(shown))}")
        self.dataset, self.dims = _laid_out(shown, part)
        self.rows = math.prod(self.dataset.sizes[dim] for dim in self.dims)

    def pieces(self) -> Iterator[pd.DataFrame]:
        """The table in pieces, in the order of the stored chunks. The index is the row number."""
        dims, shape = self.dims, [self.dataset.sizes[dim] for dim in self.dims]
        for window in windows(self.dataset, dims):
            loaded = self.dataset.isel(window).compute(scheduler="threads")
            size = math.prod(sizes := [loaded.sizes[dim] for dim in dims])
            for start in range(0, size, ROWS):
                places = np.unravel_index(np.arange(start, min(start + ROWS, size)), sizes)
                where = {dim: xr.Variable("_row", k) for dim, k in zip(dims, places, strict=True)}
                whole = [k + window[dim].start for dim, k in zip(dims, places, strict=True)]
                columns = {dim: k for dim, k in zip(dims, whole, strict=True) if dim != "_row"}
                for name in (*loaded.coords, *loaded.data_vars):
                    values = loaded.variables[name].isel(where, missing_dims="ignore").data
                    columns[str(name)] = _plain(values)
                    if self.shown.kind == "fit" and name == "trusted":
                        status = columns[str(location_status(loaded).name)]
                        columns["status_flags"] = _words(status)
                yield pd.DataFrame(columns, np.ravel_multi_index(whole, shape))


def windows(dataset: xr.Dataset, dims: Sequence[str]) -> Iterator[dict[str, slice]]:
    """Slices to read one at a time: the chunks of the largest dask variable, or else the whole."""
    lazy = [array for array in dataset.data_vars.values() if array.chunks]
    chunks = max(lazy, key=lambda array: array.size).variable.chunksizes if lazy else {}
    edges = (np.cumsum([0, *chunks.get(dim, [dataset.sizes[dim]])]).tolist() for dim in dims)
    for spans in itertools.product(*map(itertools.pairwise, edges)):
        yield {dim: slice(*span) for dim, span in zip(dims, spans, strict=True)}


def _plain(values: Any) -> Any:
    values = np.asarray(values.todense() if hasattr(values, "todense") else values)
    if values.dtype.kind in "OT":  # Text, or the dates of a model's calendar.
        codes, labels = pd.factorize(values.astype(object).ravel(), use_na_sentinel=False)
        texts = [x.isoformat() if hasattr(x, "isoformat") else str(x) for x in labels]
        values = np.array(texts, object)[codes].reshape(values.shape)
    return values[()]


def _words(status: np.ndarray) -> np.ndarray:
    codes, which = np.unique(status, return_inverse=True)
    return np.array([" ".join(f.word for f in Status(int(code))) for code in codes], object)[which]


def _laid_out(shown: Shown, part: str) -> tuple[xr.Dataset, list[str]]:
    """The variables that become the columns of a table, and the dimensions that its rows span."""
    if shown.is_inference:
        return inferences.laid_out(shown)
    dataset = shown.dataset
    if part in ("coefficients", "checks"):
        frame = _coefficients(shown) if part == "coefficients" else _checks(shown)
        return xr.Dataset({name: ("_row", frame[name].to_numpy()) for name in frame}), ["_row"]
    space = set() if shown.is_matrix else set(shown.space.dims)
    if shown.kind == "fit":
        arrays, dims = _estimates(shown), [str(dim) for dim in location_status(dataset).dims]
    else:
        arrays = {
            str(name): array.variable
            for name, array in dataset.data_vars.items()
            if array.ndim and (part == "locations") == (space <= set(array.dims))
        }
        widest = max(arrays.values(), key=lambda array: array.ndim, default=None)
        dims = [str(dim) for dim in (shown.space.dims if widest is None else widest.dims)]
    if part == "scores":
        arrays["description"] = descriptions(dataset)
    arrays = {name: array for name, array in arrays.items() if set(array.dims) <= set(dims)}
    coords = {
        n: v.variable for n, v in dataset.coords.items() if v.ndim and set(v.dims) <= set(dims)
    }
    return xr.Dataset(arrays, coords), dims


def _estimates(shown: Shown) -> dict[str, xr.Variable]:
    """A fit's variables, with a column for each covariate, and p and q where it is trusted."""
    dataset, status = shown.dataset, location_status(shown.dataset).variable
    found = {
        str(n): v.variable for n, v in dataset.data_vars.items() if set(v.dims) <= set(status.dims)
    }
    pairs = {name: f"{name}_se" for name in found if f"{name}_se" in found and name != "sigma2"}
    for name in (name for name in ("beta", "effect") if name in dataset):
        further = [dim for dim in dataset[name].dims if dim not in status.dims]
        for labels in itertools.product(*(dataset[dim].to_numpy() for dim in further)):
            one, suffix = dict(zip(further, labels, strict=True)), "_".join(labels)
            for each in (name, f"{name}_se"):
                found[f"{each}_{suffix}"] = dataset[each].sel(one).variable
            pairs[f"{name}_{suffix}"] = f"{name}_se_{suffix}"
    trusted = is_trusted(status) & is_trusted(dataset["status"].variable)
    p_values, q_values = {}, {}
    for name, error in pairs.items():
        p_name, q_name = (error.replace("_se", suffix, 1) for suffix in ("_p", "_q"))
        p = found.pop(p_name) if p_name in found else _p_value(found, name, error)
        p_values[p_name] = p = p.where(trusted)
        q_values[q_name] = _q_values(p, shown.space.dims)
    return found | p_values | {"trusted": trusted} | q_values


def _p_value(found: Mapping[str, xr.Variable], name: str, error: str) -> xr.Variable:
    """The normal test against zero, of an estimate whose fit stored no p-value.

    An older result may have an interval that is not the estimate ± its error. Then the test uses
    the interval's middle and width, so that the two agree.
    """
    value, spread = found[name], found[error]
    if f"{name}_lower" in found:
        lower, upper = (found[f"{name}_{end}"] for end in ("lower", "upper"))
        lower = lower.where(np.isfinite(lower))
        value, spread = (lower + upper) / 2, (upper - lower) / (2 * _REACH)
    return 2 * ndtr(-abs(value) / spread.where(spread > 0))


def _q_values(p: xr.Variable, space: Sequence[str]) -> xr.Variable:
    """The p-values adjusted for the number of locations that were tested, for each fit alone."""
    ordered = p.transpose(..., *space)
    maps = ordered.to_numpy().reshape(-1, math.prod(p.sizes[dim] for dim in space))
    q = np.apply_along_axis(adjusted, 1, maps).reshape(ordered.shape)
    return xr.Variable(ordered.dims, q).transpose(*p.dims)


def _coefficients(shown: Shown) -> pd.DataFrame:
    if shown.count > 1:
        members = map(shown.member, range(shown.count))
        return pd.concat(pd.DataFrame(labels | dict(_coefficients(one))) for labels, one in members)
    facts = shown.fit.facts()
    table = with_tests(facts["coefficients"] | facts["effects"])
    table.insert(
        1, "kind", np.where(table.index < len(facts["coefficients"]), "coefficient", "effect")
    )
    tested = table["p_value"].where(table["term"] != "sigma2")
    return table.assign(
        q_value=tested.groupby(table["kind"]).transform(lambda p: adjusted(p.to_numpy()))
    )


def _checks(shown: Shown) -> pd.DataFrame:
    checks = Diagnosis(shown.dataset).checks
    rows = [(name, check.verdict, check.title, check.text) for name, check in checks.items()]
    return pd.DataFrame(rows, columns=["check", "verdict", "title", "text"])

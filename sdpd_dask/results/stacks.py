"""Stacking several fits into one result, and taking a single fit out again.

The options `by` and `window` make one fit for each label of a dimension (a *member*, such as one
of an ensemble) or each span of time. Most functions take one fit, and get it from `single`.

The provenance lists the fits under "fits", and the variable `fit_number` gives each one's position
in that list. Being a variable, it is still right after the user's `.sel` or `.isel`.
"""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.panel.readers.selection import selected
from sdpd_dask.panel.time.labels import label_text
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.weights.carried import NAMES

NUMBER = "fit_number"
WINDOW = "window"


def stacked(
    parts: Sequence[xr.Dataset], along: Mapping[str, xr.Variable]
) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    """Stack fits along the dimensions `along`, over which `parts` is in row-major order.

    Fits may differ in their number of links and in their seasons, so they are padded with NaN, or
    with zero in W. Also returns each fit's own shape, by which `single` removes the padding.
    """
    parts = [part.drop_vars(along, errors="ignore") for part in parts]
    indexes = (xr.Dataset({name: part.variables[name] for name in part.xindexes}) for part in parts)
    common = xr.align(*indexes, join="outer")[0]
    sizes = {dim: max(p.sizes.get(dim, 0) for p in parts) for part in parts for dim in part.sizes}
    sizes |= common.sizes
    names = {name: part for part in parts for name in part.variables}
    shapes = [_own_shape(part, common, sizes, names) for part in parts]
    parts = [part.reindex({dim: common[dim] for dim in s["labels"]}) if s.get("labels") else part
             for part, s in zip(parts, shapes, strict=True)]  # fmt: skip

    lengths = {dim: labels.size for dim, labels in along.items()}
    variables: dict[Any, xr.Variable] = {}
    for name, owner in names.items():
        like = next(part.variables[name] for part in parts if name in part.variables)
        each = [part.variables.get(name) for part in parts]
        may_be_shared = name in owner.coords or name in NAMES
        if may_be_shared and all(v is None or v is like or like.equals(v) for v in each):
            variables[name] = like
            continue
        padded = [_padded(v, like, sizes, name in NAMES) for v in each]
        data = np.stack(padded).reshape(*lengths.values(), *padded[0].shape)
        encoding = {k: v for k, v in like.encoding.items() if k == "sdpd_codecs"}
        variables[name] = xr.Variable((*along, *like.dims), data, like.attrs, encoding)
    numbers = np.arange(len(parts), dtype=np.int32).reshape([*lengths.values()])
    about = {"long_name": "position among the fits in the provenance"}
    variables |= {NUMBER: xr.Variable(tuple(along), numbers, about)} | dict(along)
    coords = [name for name, owner in names.items() if name in owner.coords]
    return xr.Dataset(variables).set_coords(coords), shapes


def _own_shape(
    part: xr.Dataset, common: xr.Dataset, sizes: Mapping[Hashable, int], names: Mapping[Any, Any]
) -> dict[str, Any]:
    shorter = {dim: size for dim, size in part.sizes.items() if size < sizes[dim]}
    shape = {
        "sizes": {dim: size for dim, size in shorter.items() if dim not in common.sizes},
        "labels": {dim: part[dim].values.tolist() for dim in shorter if dim in common.sizes},
        "lacks": [name for name in names if name not in part.variables],
    }
    return {key: value for key, value in shape.items() if value}


def _padded(
    variable: xr.Variable | None, like: xr.Variable, sizes: Mapping[Hashable, int], is_link: bool
) -> Any:
    blank = np.nan if like.dtype.kind == "f" and not is_link else 0
    if variable is None:
        return np.full([sizes[dim] for dim in like.dims], blank, like.dtype)
    widths = [(0, sizes[dim] - size) for dim, size in variable.sizes.items()]
    if not any(after for _, after in widths):
        return variable.data
    return np.pad(variable.data, widths, constant_values=blank)


def holds_several(dataset: xr.Dataset) -> bool:
    return "fits" in read_provenance(dataset)


def choose(dataset: xr.Dataset, select: Mapping[str, str]) -> tuple[xr.Dataset, dict[str, str]]:
    """The fits with the labels that `select` names, and what is left of `select`."""
    if not holds_several(dataset) or NUMBER not in dataset:
        return dataset, dict(select)
    numbers = dataset[NUMBER]
    ours = {name: label for name, label in select.items() if name in numbers.coords}
    rest = {name: label for name, label in select.items() if name not in ours}
    texts = [name for name in ours if numbers[name].dtype.kind == "T"]
    numbers = numbers.assign_coords({name: numbers[name].astype(object) for name in texts})
    if WINDOW in ours and WINDOW in numbers.dims:
        ours[WINDOW] = _window_named(numbers, ours[WINDOW])
        numbers = numbers.assign_coords({WINDOW: [*map(label_text, numbers.indexes[WINDOW])]})
    return dataset.isel(selected(numbers, ours)), rest


def _window_named(numbers: xr.DataArray, text: str) -> str:
    """A window's label in full, from enough of its start to tell it: 1990, or 1990-12."""
    labels = [label_text(time) for time in numbers.indexes[WINDOW]]
    begun = [label for label in labels if label.startswith(text.replace(" ", "T"))]
    is_date = labels[0].count("-") > 1
    return begun[0] if is_date and len(begun) == 1 else text


def single(dataset: xr.Dataset) -> xr.Dataset:
    """A result as one fit, as if it had been made alone. It is refused if it still has several."""
    if not holds_several(dataset):
        return dataset
    if NUMBER not in dataset or dataset[NUMBER].dtype.kind != "i" or not dataset[NUMBER].size:
        raise InputError("this result was masked or cut down: select from it as it came")
    numbers = dataset[NUMBER]
    if several := [str(dim) for dim, size in numbers.sizes.items() if size > 1]:
        example = {dim: label_text(numbers.indexes[dim][-1]) for dim in several}
        flags = " ".join(f"--select '{dim}={label}'" for dim, label in example.items())
        raise InputError(
            f"this result holds {numbers.size} fits, along {' and '.join(several)}, and this takes "
            f"one: choose it with .sel in Python, or as in {flags}"
        )
    record = read_provenance(dataset)
    own = dict(record.pop("fits")[numbers.values.item()])
    shape = own.pop("shape", {})
    dataset = dataset.squeeze(numbers.dims)
    dropped = [NUMBER, *shape.get("lacks", ()), *[WINDOW] * bool(record["options"].get("window"))]
    dataset = dataset.drop_vars(dropped, errors="ignore").sel(shape.get("labels", {}))
    dataset = dataset.isel({dim: slice(size) for dim, size in shape.get("sizes", {}).items()})
    return dataset.assign_attrs(provenance=json.dumps(record | own, ensure_ascii=False))

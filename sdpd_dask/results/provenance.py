"""The record of how a result was made: its input, options, warnings and software versions.

Every job stores it as JSON in the attribute `provenance`, beside a CF `history` line. It is more
than documentation: later functions read a fit's model and options from it, and a job compares its
fingerprint to tell whether an output is up to date.
"""

import contextlib
import datetime
import functools
import json
import platform
import re
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any, NamedTuple

import xarray as xr

from sdpd_dask._version import __version__
from sdpd_dask.base.errors import InputError
from sdpd_dask.weights.carried import with_weights_aside

#: Raised whenever a stored result changes in a way that an older reader would misread.
FORMAT_VERSION = 3

#: No result from before this release counts as up to date, since it mended numbers of all kinds.
SOUND_SINCE = (0, 2, 0)
#: The same for a later release, which mended only these kinds of result and fits of these models,
#: and forecasts and fills under the transform log1p.
_MENDED_IN, _MENDED = (0, 3, 0), {"diagnosis", "backtest", "transport", "classic"}

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "dask", "distributed", "zarr")


def now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"sdpd_dask": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


class Product(NamedTuple):
    """A dataset that has just been made, and what its provenance should say."""

    dataset: xr.Dataset
    action: str  #: A few words for the history.
    facts: dict[str, Any]

    def finished(
        self,
        kind: str,
        started: str | None = None,
        fingerprint: str | None = None,
        warnings: Sequence[str] = (),
    ) -> xr.Dataset:
        """The dataset with its global attributes."""
        finished = now()
        record = {
            "format_version": FORMAT_VERSION,
            "kind": kind,
            "versions": _versions(),
            "started": started or finished,
            "finished": finished,
            "fingerprint": fingerprint,
            **self.facts,
            "warnings": list(dict.fromkeys(warnings)),
        }
        return with_weights_aside(self.dataset).assign_attrs(
            Conventions="CF-1.10",
            history=f"{finished}: sdpd_dask {__version__}: {self.action}",
            provenance=json.dumps(record, ensure_ascii=False),
        )


def made_by(provenance: Mapping[str, Any]) -> str:
    return str(provenance.get("versions", {}).get("sdpd_dask", "unknown"))


def may_be_faulty(provenance: Mapping[str, Any]) -> bool:
    """Whether the release that made a result had a fault that has been mended since."""
    release = tuple(map(int, re.findall(r"\d+", made_by(provenance))[:3]))
    kind, fit = provenance["kind"], provenance.get("fit")
    options = (fit if isinstance(fit, dict) else provenance).get("options") or {}
    is_mended = (options.get("model") if kind == "fit" else kind) in _MENDED
    is_mended |= kind in ("forecast", "filled panel") and options.get("transform") == "log1p"
    return release < (_MENDED_IN if is_mended else SOUND_SINCE)


def read_provenance(dataset: xr.Dataset | Mapping[str, Any]) -> dict[str, Any]:
    """The provenance of a dataset, or in a store's attributes."""
    attrs = dataset if isinstance(dataset, dict) else getattr(dataset, "attrs", {})
    with contextlib.suppress(KeyError, TypeError, ValueError):
        record = json.loads(attrs["provenance"])
        if isinstance(record["format_version"], int) and record["kind"]:
            return record
    raise InputError("this has no sdpd_dask provenance: give what fit or open_result returned")

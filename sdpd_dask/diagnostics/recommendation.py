"""What to do next, from the findings of `diagnose`. It ends in one command."""

import glob
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdpd_dask.diagnostics.verdicts import Check
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.keywords import PARTICULAR
from sdpd_dask.models.protocol.model import Model, model_named
from sdpd_dask.weights.resolve import is_built

_TITLE = "Recommendation"


def recommendation(fit: Model, found: Mapping[str, Check], why_not: str) -> Check:
    model, text = _supported_model(fit, found)
    is_fitted, changes = model == fit.options["model"], dict[str, Any]()
    if cycle := (fit.provenance.get("cycle_left") or {}).get("anomalies"):
        text = "First remove the cycle that is left in the data, and then diagnose again."
        model, changes = fit.options["model"] if model is None else model, {"anomalies": cycle}
    elif factors := (found["placebo"].facts.get("factors") if "placebo" in found else None):
        text = "First take out the lasting shocks that the locations share, and diagnose again."
        model, changes = fit.options["model"], {"factors": factors}
        if "factors" not in fit.takes:
            model, changes = "stationary", {"model": "stationary", "factors": factors}
        elif fit.placebo_options() is None and "lambda0" in fit.dataset:
            changes["estimator"] = None  # Its own factors are shocks that do not last.
    elif model is None:
        return Check(_TITLE, "skipped", f"No model can be recommended. {why_not}", {})
    elif not is_fitted:
        changes = {"model": model} | _FIRST_OPTIONS.get(model, {})
    elif changes := fit.better_options():
        text += f" That is the model fitted, and {_keywords(changes)} should improve on this fit."
    else:
        text += " That is the model fitted, so go on to its maps and its backtest."
    command = _fit_command(fit, changes) if changes else _report_command(fit)
    return Check(_TITLE, "note", f"{text} Next: {command}", {"model": model, "command": command})


#: The options to start a model with, where they are not its defaults.
_FIRST_OPTIONS: dict[str, dict[str, Any]] = {"generalized": {"equations": "local"}}


def _supported_model(fit: Model, found: Mapping[str, Check]) -> tuple[str | None, str]:
    same, restriction, placebo = (
        found.get(n) for n in ("same_coefficients", "restriction", "placebo")
    )
    lagged = "Use the transport model, which allows for shocks that are shared at one time"
    if placebo and placebo.facts.get("repeats"):
        return "transport", f"{lagged}: here λ0 cannot be told from such shocks."
    if fit.has_weights and "lambda0" not in fit.dataset and placebo and placebo.facts:
        return fit.options["model"], (
            "The placebo does not speak against this model's lagged effects, nor against a "
            "same-time λ0, should you want one as well."
        )
    if not same or not restriction or same.verdict == "skipped":
        return None, ""
    if not same.facts["rejected"]:
        gaps = " It needs a panel without gaps: see fill_gaps." * bool(
            fit.flagged(Status.GAPS).any()
        )
        return "classic", (
            "Use the classic model: the data do not show that the coefficients differ between "
            "locations. Unlike this test, it assumes independent errors: for shocks that all "
            f"locations share, use effects='twoways'.{gaps}"
        )
    if restriction.verdict == "skipped":
        return None, ""
    if not restriction.facts["fails"]:
        return "stationary", (
            "Use the stationary model: coefficients differ, and its restriction is not rejected."
        )
    rejected = np.count_nonzero(fit.flagged(Status.REJECTED)) > 0.1 * fit.estimated.sum()
    if rejected and not fit.is_restricted:
        return "transport", f"{lagged}: even the free same-time model is rejected."
    return "generalized", (
        "Use the generalized model: the coefficients differ, and the stationary restriction fails. "
        "It is much noisier, so compare the two by backtest."
    )


def _keywords(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)


def _data_argument(fit: Model) -> str | None:
    """The fit's files as a command names them. None for data in memory, or a list of files."""
    about = fit.provenance["input"] or {"source": "", "files": 0}
    source = about["source"]
    is_named = about["files"] == 1 or (about["files"] > 1 and glob.has_magic(source))
    return source if is_named and not source.startswith(("an array", "a dask array")) else None


def _fit_command(fit: Model, changes: Mapping[str, Any]) -> str:
    """The fit again with some changes: for a shell if its data were files, else for Python."""
    model = model_named(changes.get("model", fit.options["model"]))
    weights = fit.provenance["weights"]
    options = dict((fit.provenance["input"] or {}).get("options") or {})
    options |= {"model": fit.options["model"]}
    options |= {
        name: fit.options.get(name) or None for name in ("anomalies", "detrend", "transform")
    }
    for name in set(model.takes) & (
        {"exog"} if "model" in changes else PARTICULAR.keys() - {"factors", "scale"}
    ):
        option = PARTICULAR[name]
        if fit.options.get(name) not in (None, option.as_json(option.default)):
            options[name] = fit.options[name]
    if fit.factors and "factors" in model.takes:
        options["factors"] = fit.factors
    source = weights["source"]
    if source == "correlation" and not (
        model.allows_latent_weights and len(changes) == 1 and "anomalies" in changes
    ):
        source = "correlation:20"
    elif weights["normalize"] != (
        "none" if not is_built(source) else "l2" if "correlation" in source else "l1"
    ):
        options["normalize"] = weights["normalize"]
    options = {
        name: value for name, value in (options | dict(changes)).items() if value is not None
    }
    data, supplied = _data_argument(fit), source == "a supplied matrix"
    if data is None or supplied or options.get("coordinates") == "DataFrame":
        text = _keywords(options).replace("coordinates='DataFrame'", "coordinates=coordinates")
        given = "weights" if supplied else repr(source) if model.has_weights else "None"
        return f"sdpd.fit({'data' if data is None else repr(data)}, {given}, {text})"
    words = ["sdpd", "fit", data, *(["--weights", source] if model.has_weights else [])]
    for name, value in options.items():
        words += _flags(f"--{name.replace('_', '-')}", value)
    named = {key: f"{key}-{v}" if isinstance(v, int) else v for key, v in changes.items()}
    output = "-".join(str(value) for value in named.values() if value is not None)
    return shlex.join([*words, "-o", f"{output}.zarr"])


def _flags(flag: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [flag if value else f"--no-{flag[2:]}"]
    if isinstance(value, dict):
        value = [
            f"{k}={':'.join(map(str, v)) if isinstance(v, list) else v}" for k, v in value.items()
        ]
    return [
        word
        for text in map(str, value if isinstance(value, list) else [value])
        for word in ([f"{flag}={text}"] if text.startswith("-") else [flag, text])
    ]


def _report_command(fit: Model) -> str:
    if not fit.places or _data_argument(fit) is None:
        return "sdpd.report(result, data, 'report.html')"
    return shlex.join(["sdpd", "report", str(fit.places[0]), "-o", "report.html"])

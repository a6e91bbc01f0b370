"""The verdict of `diagnose` on whether a fit's spillover can be told from shared shocks."""

from typing import Any

from sdpd_dask.diagnostics.placebo import Controls, Placebo
from sdpd_dask.diagnostics.verdicts import Check
from sdpd_dask.models.protocol.model import Model

_TITLE = "Can spillover be told from shocks that hit many locations at once?"


def spillover_check(fit: Model, placebo: Placebo | None, why_not: str) -> Check:
    """Its facts say whether a control `repeats` λ0, and how many `factors` would help, if any."""
    if placebo is None:
        return Check(_TITLE, "skipped", why_not, {})
    lambda0, exchange = placebo.lambda0, placebo.exchange
    own, name = (exchange, "exchange") if exchange else (lambda0, "λ0")
    # With shocks that do not last, λ0 is lost on a smooth field however many factors are removed.
    is_smooth = not exchange and bool(lambda0.fleeting and lambda0.fleeting.repeats())
    is_misled = own.repeats and (placebo.lasting > 0 or not exchange)
    factors = fit.factors + max(placebo.lasting, 1)
    facts: dict[str, Any] = {
        "locations": lambda0.placebo.locations,
        "median_lambda0": lambda0.placebo.data_median,
        "placebo_median_lambda0": lambda0.placebo.median,
        "far_median_lambda0": lambda0.far_neighbours and lambda0.far_neighbours.median,
        "distance": lambda0.placebo.distance,
        "repeats": lambda0.repeats,
        "lasting_shocks": placebo.lasting,
        "factors": factors if is_misled and placebo.lasting and not is_smooth else None,
    }
    if exchange:
        facts["median_exchange"] = exchange.placebo.data_median
        facts["placebo_median_exchange"] = exchange.placebo.median
    whose = "" if exchange or fit.placebo_options() is not None else " by the paper's estimator"
    medians = _medians(name + whose, own)
    if is_misled:
        maps = "exchange and drift" if exchange else "λ0"
        shocks = f"{placebo.lasting} shock{'s that last' if placebo.lasting > 1 else ' that lasts'}"
        remedy = f"The locations share {shocks}: factors={factors} takes out such shocks."
        if not facts["factors"]:
            remedy = "The option factors would not mend that, since the shocks are too many."
        text = f"Here {name} cannot be told from shared shocks. {medians} So do not read {maps} as"
        return Check(_TITLE, "problem", f"{text} spillover. {remedy}", facts)
    text = f"{medians} Shared shocks alone do not explain the data's map."
    if exchange and lambda0.repeats:
        text += " A same-time λ0, which this model lacks, could not be told from them."
    return Check(_TITLE, "note" if exchange and lambda0.repeats else "ok", text, facts)


def _medians(name: str, controls: Controls) -> str:
    placebo, far = controls.placebo, controls.far_neighbours
    return (
        f"The median {name} is {placebo.data_median:.2f} on the data, and {placebo.median:.2f} on "
        "a placebo: artificial data with the same shared shocks and no spillover at all."
        + (f" With far neighbours in place of the true ones it is {far.median:.2f}." if far else "")
    )

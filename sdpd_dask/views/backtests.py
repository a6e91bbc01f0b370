"""A backtest in words: whose each forecast is, and how they compare over all horizons.

A backtest's label "model" stands for what `sdpd.forecast` gives. That is a learnt blend, in which
the fitted model may have no weight at all, so readers are never shown it as the model's. Pictures,
tables, the command's summary and the report take their names and sentences from here.
"""

import itertools

import numpy as np
import xarray as xr

from sdpd_dask.results.provenance import read_provenance

RIVALS = {
    "climatology": "climatology",
    "persistence": "persistence",
    "ar1": "AR(1)",
    "lim": "linear inverse model",
    "arp": "AR(p)",
}
_LEARNT, _FORMULA = "learnt forecast", "model's own formula"


def is_learnt(scores: xr.Dataset) -> bool:
    """Whether the forecaster "model" is the learnt one. Without the guard it is the formula."""
    return read_provenance(scores)["guard"] is not None


def names_of(scores: xr.Dataset, learnt: bool) -> dict[str, str]:
    """The words for each forecaster that is to be shown. The formula is not shown twice."""
    ours = {"model": _LEARNT, "formula": _FORMULA} if learnt else {"model": _FORMULA}
    present = scores["forecaster"].to_numpy().tolist()
    return {label: name for label, name in (ours | RIVALS).items() if label in present}


def descriptions(scores: xr.Dataset) -> xr.Variable:
    """The words for every forecaster, as a column of a table."""
    names = {"formula": _FORMULA} | names_of(scores, is_learnt(scores))
    labels = scores["forecaster"].to_numpy().tolist()
    return xr.Variable("forecaster", np.array([names[label] for label in labels], object))


def rivals_of(scores: xr.Dataset) -> list[str]:
    return [label for label in scores["forecaster"].to_numpy().tolist() if label in RIVALS]


def comparisons(scores: xr.Dataset, learnt: bool, step: str) -> list[str]:
    """Sentences on "model" against the best rival at each horizon, and on the formula against it.

    `step` is the word for one time step, such as "month".
    """
    names, rmse = names_of(scores, learnt), scores["rmse"].sel(forecaster="model")
    scores = scores.isel(horizon=np.flatnonzero(rmse.to_numpy() > 0))
    if not len(horizons := scores["horizon"].to_numpy()):
        return []
    ours, rivals = scores.sel(forecaster="model"), scores.sel(forecaster=rivals_of(scores))
    best = rivals.isel(forecaster=rivals["rmse"].fillna(np.inf).argmin("forecaster"))
    which = {names[label] for label in best["forecaster"].to_numpy().tolist()}
    rival = f", {which.pop()}" if len(which) == 1 else " at each horizon"
    behind, ahead = _clear_signs(best)
    found = [
        f"At {_horizons(horizons, step)} ahead, the {names['model']} has "
        f"{_error(ours['rmse'] / best['rmse'])} the best simple rival{rival}.",
        _chance(horizons, ahead, behind, step),
    ]
    if "formula" in names:
        formula = scores.sel(forecaster="formula")
        solved = formula["rmse"].notnull().to_numpy()
        if solved.any():
            ratios = (formula["rmse"] / ours["rmse"])[solved]
            ahead, behind = (signs[solved] for signs in _clear_signs(formula))
            found.append(f"The {_FORMULA} has {_error(ratios)} the {_LEARNT}.")
            found.append(_chance(horizons[solved], ahead, behind, step))
        if not solved.all():
            found.append(
                f"The {_FORMULA} cannot be computed at {_horizons(horizons[~solved], step)} ahead."
            )
    return found


def _clear_signs(one: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """By horizon, whether a forecaster's RMSE is clearly under, and clearly over, "model"'s."""
    if "difference_lower" not in one:  # The first release stored no intervals.
        return (np.zeros(one.sizes["horizon"], bool),) * 2
    return one["difference_upper"].to_numpy() < 0, one["difference_lower"].to_numpy() > 0


def _error(ratios: xr.DataArray) -> str:
    """Some ratios of RMSEs as words, such as "from 4% less to 2% more error than"."""
    low, high = float(ratios.min()), float(ratios.max())
    if high >= 3:
        ends = dict.fromkeys(
            f"{ratio:.2g}" if ratio < 10 else f"{ratio:.3g}" for ratio in (low, high)
        )
        return f"{' to '.join(ends)} times the error of"
    first, last = (round(100 * (ratio - 1)) for ratio in (low, high))
    if first < 0 < last:
        return f"from {-first}% less to {last}% more error than"
    if first == last == 0:
        return "about the same error as"
    sizes = " to ".join(map(str, sorted({abs(first), abs(last)})))
    return f"{sizes}% {'less' if first < 0 else 'more'} error than"


def _chance(horizons: np.ndarray, better: np.ndarray, worse: np.ndarray, step: str) -> str:
    """A sentence on the horizons at which a difference is beyond chance."""
    if not (clear := better | worse).any():
        return "That difference may be chance."
    if len(horizons) > 1 and (better.all() or worse.all()):
        return f"It is clearly {'better' if better.all() else 'worse'} at each of those horizons."
    parts = [
        f"{word} at {_horizons(horizons[where], step)}"
        for word, where in {"better": better, "worse": worse}.items()
        if where.any()
    ]
    return f"It is clearly {' and '.join(parts)}{'; the rest may be chance' * (not clear.all())}."


def _horizons(horizons: np.ndarray, step: str) -> str:
    """Such as "1 month" or "1 to 3, 6 months"."""
    groups = itertools.groupby(enumerate(horizons.tolist()), lambda pair: pair[1] - pair[0])
    spans = ([horizon for _, horizon in group] for _, group in groups)
    words = (f"{span[0]} to {span[-1]}" if span[1:] else str(span[0]) for span in spans)
    return f"{', '.join(words)} {step}{'s' * (horizons.tolist() != [1])}"

"""A fit's estimates as plain arrays, and the labelled variables that means and changes become.

An *estimate* is any map that has a standard error, whichever model made it. Its variance comes
from a few dozen time blocks, so tests and intervals use Student's t.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special, stats

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.kernels.design import BLOCKS
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.results.chosen_weights import warning_on_weights
from sdpd_dask.results.variables import labels

#: The dimension of a result by region.
REGION = "region"

_ON_LAMBDA0 = (
    "If neighbours share their shocks, every λ0 is biased the same way. A mean sheds noise but not "
    "bias, so the error of a mean of λ0 is then too small."
)
_ON_ROOTS = (
    "Each location's estimates are one of two roots. If neighbours share their shocks, a fit takes "
    "the wrong one here and there, so a change at a lone location may be no more than that."
)


class Uncertain(NamedTuple):
    """Values and their standard errors, each as (locations or regions, terms).

    Only `beta` has more than one term: one for each covariate.
    """

    value: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, fit: Model, name: str) -> "Uncertain":
        maps = (fit.dataset[key].transpose(..., *fit.space.dims) for key in (name, f"{name}_se"))
        return cls(*(one.to_numpy().reshape(-1, fit.space.size).T for one in maps))

    @property
    def is_known(self) -> np.ndarray:
        return np.isfinite(self.value) & np.isfinite(self.error)


def estimate_names(*fits: Model) -> list[str]:
    """The estimates that all these fits have."""
    first = fits[0]
    names = [
        str(name)
        for name in first.dataset.data_vars
        if all(f"{name}_se" in fit.dataset and fit.is_local for fit in fits)
    ]
    if not names or not first.provenance.get("input"):
        raise InputError(
            f"this fit of the {first.title.lower()} model has no maps with standard errors: fit "
            "the data with the stationary, generalized or transport model"
        )
    return names


def degrees_of_freedom(*fits: Model) -> int:
    """One less than the number of time blocks, in the fit that has fewest.

    For two independent fits this is the least that Welch's formula can give, which errs on the
    safe side.
    """
    return min(min(BLOCKS, fit.provenance["input"]["time"]["steps"] - 1) for fit in fits) - 1


def carried_cautions(fits: dict[str, Model], by_location: bool = False) -> list[str]:
    """Repeat the warnings of some named fits, and return the cautions that go with them.

    What makes a fit's errors too small does the same to those of its means and changes.
    """
    cautions, whose = [], dict[str, list[str]]()
    for name, fit in fits.items():
        for warning in filter(None, [*fit.warnings, warning_on_weights(fit.provenance)]):
            whose.setdefault(warning, []).append(name)
        cautions.append(fit.facts().get("caution"))
        if by_location and fit.is_restricted:
            cautions.append(_ON_ROOTS)
        elif not by_location and "lambda0_se" in fit.dataset:
            cautions.append(_ON_LAMBDA0)
    for warning, names in whose.items():
        warn(f"in {'both fits' if names[1:] else names[0]}: {warning}")
    return list(dict.fromkeys(filter(None, cautions)))


def warn_of_few_trusted(trusted: Any, estimated: Any, regions: np.ndarray | None = None) -> None:
    """From the counts of locations, in all or in each of some named `regions`.

    Trust depends on the estimate itself, so a trusted minority is partly chosen by its errors.
    """
    if np.any(are_few := trusted < estimated / 2):
        where = "" if regions is None else f" in {some(regions[are_few])}"
        warn(
            f"under half of the estimates{where} are trusted, and so few are partly chosen by "
            "chance, which makes the errors too small: run diagnose to find a better model"
        )


def with_error(found: Uncertain) -> dict[str, np.ndarray]:
    """Arrays by the suffix of their variable's name, as the next two functions give too."""
    return {"": found.value, "_se": found.error}


def interval(found: Uncertain, freedom: int) -> dict[str, np.ndarray]:
    """The 95% interval. It holds zero exactly when the p-value is above 0.05."""
    reach = special.stdtrit(freedom, 0.975) * found.error
    return {"_lower": found.value - reach, "_upper": found.value + reach}


def significance(found: Uncertain, freedom: int, is_tested: Any = True) -> dict[str, np.ndarray]:
    """Two-sided p-values against zero, and Benjamini and Hochberg's q-values for each term."""
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(found.value == 0, 0, np.abs(found.value) / found.error)
    p = np.where(found.is_known & is_tested, 2 * special.stdtr(freedom, -t), np.nan)
    q = np.full(p.shape, np.nan)
    for term, tested in enumerate(~np.isnan(p.T)):
        q[tested, term] = stats.false_discovery_control(p[tested, term])
    return {"_p": p, "_q": q}


_MEANINGS = {
    "_se": "standard error of the {}",
    "_lower": "lower end of the 95% interval of the {}",
    "_upper": "upper end of the 95% interval of the {}",
    "_p": "p-value of the test of no {}",
    "_q": "q-value of the test of no {}",
}


def variables_of(
    fit: Model, name: str, what: str, arrays: dict[str, np.ndarray], dims: dict[str, int]
) -> dict[str, xr.Variable]:
    """Label what was found for one of the fit's estimates. `what` is such as "mean of".

    The rows of the `arrays` span `dims`: the fit's space, the regions, or nothing.
    """
    like, variables = fit.dataset[name], {}
    terms = {str(dim): size for dim, size in like.sizes.items() if dim not in fit.space.dims}
    for suffix, values in arrays.items():
        meaning = _MEANINGS.get(suffix, "{}: " + like.attrs.get("long_name", name))
        attrs = {"long_name": meaning.format(f"{what} {name}")}
        if units := "1" if suffix in ("_p", "_q") else like.attrs.get("units"):
            attrs["units"] = units
        if tuple(dims) == fit.space.dims and fit.space.grid_mapping:
            attrs["grid_mapping"] = fit.space.grid_mapping
        sizes = terms | dims
        variables[name + suffix] = xr.Variable(
            tuple(sizes), values.T.reshape([*sizes.values()]), attrs
        )
    return variables


def carried_variables(fit: Model, names: Iterable[str]) -> dict[str, xr.Variable]:
    """What is needed to read the estimates: the covariates' names, and the scale of any speed."""
    variables = labels("exog", fit.dataset["exog"].values.tolist() if "beta" in names else [])
    if "scale" in fit.dataset.data_vars:
        scale = fit.dataset["scale"]
        variables["scale"] = xr.Variable((), scale.item(), scale.attrs)
    return variables

"""Each time block's influence on a fit's estimates, from which means and differences get errors.

A weighted mean of estimates has the same weighted mean of their influences. The sum of the squares
of that is its variance, however the locations are correlated. Influences would make a result five
times as large, so they are not stored: the fit is made again, with the same W and options.
"""

import dataclasses
from typing import Any

import numpy as np

from sdpd_dask.base.errors import InputError, without_warnings
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine, Kept, Run, Summed, Tile
from sdpd_dask.kernels.design import BLOCKS, INFLUENCE
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.protocol.fitting import Fit
from sdpd_dask.models.protocol.keywords import FITTING, MODELLING
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel
from sdpd_dask.weights.resolve import Weights, resolve_weights


class _Refit(Fit):
    """A stored fit, to be made again from a panel that is open already."""

    def __init__(self, fit: Model, panel: Panel) -> None:
        options = {name: fit.options.get(name) for name in MODELLING}
        about, self.panel, self.space = fit.provenance["weights"], panel, panel.space
        is_stencil = about["source"] in ("rook", "queen") and len(fit.space.dims) == 2
        self.options = Options(FITTING, options | ({} if is_stencil else {"normalize": "none"}))
        if is_stencil:
            self.weights = resolve_weights(about["source"], fit.space, self.options)
        else:
            self.weights = Weights(fit.links, fit.identity)
        self.model, self.source, self.seasons = type(fit), fit.identity, fit.seasons(panel)
        self.is_latent, self.correlations = False, None
        estimator: Any = self.model.estimator(panel, self.options, latent=False)
        self.estimator = dataclasses.replace(estimator, with_influence=True)


def why_no_influence(fit: Model) -> str | None:
    """The cause and the remedy, if this fit's estimator cannot give influences."""
    if not fit.is_local or not fit.has_weights:
        return f"the {fit.title} model has no maps with standard errors: fit another model"
    if not fit.has_links:
        return "the latent W has no errors for means: fit with a sparse W, such as correlation:20"
    if fit.options.get("threshold") is not None or fit.options.get("covariances"):
        return "a fit from covariance matrices has no standard errors: fit from the series"
    if (name := fit.options.get("estimator")) in ("efficient", "likelihood"):
        return (
            f"each estimate of estimator={name!r} draws on all other locations, so the error of a "
            "mean is not known: fit with the default estimator"
        )
    return None


def influence_of(fit: Model, panel: Panel, engine: Engine) -> tuple[Run, Kept[Estimates]]:
    """For each estimate with a standard error, float32 (locations, blocks), under its own name.

    `beta` has (locations, terms, blocks). An influence is zero where there is no estimate, and is
    scaled so that its sum of squares is the square of the stored standard error.
    """
    if reason := why_no_influence(fit):
        raise InputError(reason)
    refit = _Refit(fit, panel)
    needs = refit.estimator.needs(panel.time.steps, refit.seasons.number)
    size = 8 * BLOCKS * sum(name.endswith("_se") for name in map(str, fit.dataset))
    size += 8 * BLOCKS * len(panel.terms)
    assert refit.weights is not None
    needs = needs.plus(bytes_per_location=3 * size, scratch_per_location=2 * size)
    with without_warnings():
        passes = refit.run_passes(engine, engine.plan(panel, refit.weights.links, needs))
    run, found = passes.run, passes.estimated.local.estimates
    names = [name.removesuffix(INFLUENCE) for name in found.address.like if INFLUENCE in name]
    names = [name for name in names if name in fit.dataset]
    stored = {
        key: fit.dataset[key].to_numpy().reshape(-1, fit.space.size).T
        for name in names
        for key in (name, f"{name}_se")
    }
    kept, counts = run.map("influence", _scaled, found, run.keep("stored", stored), reads=False)
    if (unlike := counts.value[0]) > 0.01 * counts.value[1]:
        raise InputError(
            f"these data do not give this fit: {unlike:,} of its {counts.value[1]:,} estimates "
            "differ. Give the very data and span that were fitted, or fit again"
        )
    return run, kept


@np.errstate(all="ignore")
def _scaled(
    tile: Tile, kept_found: Kept[Estimates], kept_stored: Kept[Estimates]
) -> tuple[Kept[Estimates], Summed[np.ndarray]]:
    """Also counts the estimates that are not the stored ones, and all estimates."""
    found, stored, scaled, counts = (
        tile.own(kept_found),
        tile.own(kept_stored),
        {},
        np.zeros(2, int),
    )
    for name in (name for name in stored if not name.endswith("_se")):
        value, error = (stored[key].reshape(found[name].shape) for key in (name, f"{name}_se"))
        is_known = np.isfinite(error)
        counts += np.sum(is_known & ~(np.abs(found[name] - value) <= 0.01 * error)), is_known.sum()
        influence = found[name + INFLUENCE]
        influence = influence * (error / np.linalg.norm(influence, axis=-1))[..., None]
        scaled[name] = np.where(np.isfinite(influence), influence, 0).astype(np.float32)
    return Kept(scaled), Summed(counts)

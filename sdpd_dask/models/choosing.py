"""From the options to the model that carries them out."""

from sdpd_dask.errors import InputError, some
from sdpd_dask.models.autoregression import Autoregression
from sdpd_dask.models.base import Model
from sdpd_dask.models.classic import Classic
from sdpd_dask.models.correlated import refuse_too_many_pairs
from sdpd_dask.models.efficient import Efficient
from sdpd_dask.models.from_covariances import Covariances, FromCovariances, Thresholded
from sdpd_dask.models.generalized import Generalized, LocalGeneralized
from sdpd_dask.models.instruments import Instruments
from sdpd_dask.models.lags import Lags, LatentLags
from sdpd_dask.models.stationary import Stationary
from sdpd_dask.options import FitOptions
from sdpd_dask.panel import Panel

#: Options that only one model has.
_OWNERS = {
    "estimator": "stationary",
    "threshold": "stationary",
    "covariances": "stationary",
    "equations": "generalized",
    "exog": "classic",
    "effects": "classic",
    "bias_correction": "classic",
}


def refuse_mismatch(weights: object, options: FitOptions) -> None:
    given = options.recorded(_OWNERS, defaults=False)
    for name in given:
        if _OWNERS[name] != options.model:
            raise InputError(
                f"{name} belongs to model={_OWNERS[name]!r}: use that, or leave it out"
            )
    if len(given) > 1 and options.model == "stationary":
        raise InputError(f"{some(given)} do not go together: give one of them")
    if len(set(options.exog)) < len(options.exog):
        raise InputError("exog names a term twice: give each once")
    if weights is None and options.model != "var":
        raise InputError(
            "the option 'weights' is required: rook, queen, knn:8, distance:250km, correlation, "
            "a file or a matrix"
        )
    sparse_only = [*given, *["the classic model"] * (options.model == "classic")]
    sparse_only += ["normalize='l1'"] * (options.normalize == "l1")
    if is_latent(weights) and options.model != "var" and sparse_only:
        raise InputError(f"{sparse_only[0]} needs a sparse W: use weights such as 'correlation:20'")


def is_latent(weights: object) -> bool:
    return isinstance(weights, str) and weights == "correlation"


def choose_model(
    panel: Panel, weights: object, options: FitOptions, supplied: Covariances | None
) -> Model:
    locations, steps = panel.space.size, panel.time.steps
    if options.model == "var":
        return Autoregression(locations)
    if options.model == "classic":
        return Classic(options.exog, options.effects == "twoways", options.bias_correction)
    if options.equations == "local":
        return LocalGeneralized()
    if options.estimator == "efficient":
        return Efficient()
    if supplied is not None:
        supplied.refuse_unlike(panel.space)
        return FromCovariances(supplied)
    if options.threshold is not None:
        refuse_too_many_pairs(locations, "a threshold")
        return Thresholded(options.threshold)
    instruments = Instruments.choose(options.root_selection, locations, steps)
    lags = (
        LatentLags(steps, locations, options.normalize != "none") if is_latent(weights) else Lags()
    )
    return (Generalized if options.model == "generalized" else Stationary)(instruments, lags)

"""The public function `compare`: what has changed from one fit to another, and where.

`CompareJob` serves it and `sdpd compare`. `inference.pairing` decides whether the fits can be
compared, and `inference.changes` does the arithmetic.
"""

import contextlib
from typing import Any, Unpack

import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.inference import changes
from sdpd_dask.inference.estimates import carried_cautions, degrees_of_freedom, estimate_names
from sdpd_dask.inference.means import Averaging
from sdpd_dask.inference.pairing import are_paired, refuse_unlike
from sdpd_dask.inference.regions import Regions
from sdpd_dask.models.protocol.influence import why_no_influence
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.opening import names_files
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.matching_data import fitted_data
from sdpd_dask.results.provenance import Product
from sdpd_dask.verbs.keywords import COMPARE, CompareKeywords
from sdpd_dask.verbs.skeleton import JobOnFit, open_selected_fit, opening_inputs


@listing_keywords
def compare(
    first: Any,
    second: Any,
    regions: Any = None,
    data: Any = None,
    **options: Unpack[CompareKeywords],
) -> xr.Dataset:
    """The second fit less the first, at each location or in each region, with tests.

    The fits must have the same model, locations, time step and scale. They may be of separate spans
    of time, or of the very same times, as two members of an ensemble are. Fits that share only
    some of their times are refused.

    Parameters
    ----------
    first, second
        Fits of the stationary, generalized or transport model, or their stores.
    regions
        As for `average`. The means are over the locations that both fits trust. By default each
        location is compared on its own.
    data
        One input that covers both fits, or a pair with the data of each. By default the fits' own
        files, if they are still in place on a local disk. Fits of separate spans need no data to
        be compared by location.

    Returns
    -------
    xarray.Dataset
        The change in each estimate under its own name, with ``_se``, the p-value ``_p``, and
        ``_q``, which allows for the number of locations or regions: go by ``_q < 0.05``. By
        location there are tests only where both fits are ``trusted``. By region there are also
        the 95% interval's ``_lower`` and ``_upper``, and ``n_locations``.

    Examples
    --------
    Nothing changes in a simulated panel:

    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> halves = sdpd.fit(panel.y, "rook", model="transport", window=1000)
    >>> change = sdpd.compare(halves.isel(window=0), halves.isel(window=1))
    >>> change.memory.dims, int((change.memory_q < 0.05).sum())
    (('row', 'column'), 0)
    """
    return CompareJob(first, second, regions, data, Options(COMPARE, options)).run().dataset


class CompareJob(JobOnFit):
    kind = "comparison"

    def __init__(self, first: Any, second: Any, regions: Any, data: Any, options: Options) -> None:
        with opening_inputs(options) as warnings:
            opened = [_open(first, "first", options), _open(second, "second", options)]
            self.fits = [fit for fit, _ in opened]
            for fit in self.fits:
                estimate_names(fit)
            refuse_unlike(*self.fits)
            self.paired = are_paired(*self.fits)
            self.regions: Regions | None = None
            self.panels: list[Panel] = []
            inputs = [self.fits[0].identity]
            if regions is not None:
                self.regions = Regions.open(regions, self.fits[0].space, options)
                inputs.append(self.regions.identity)
            if self.regions or self.paired:
                for reason in filter(None, map(why_no_influence, self.fits)):
                    raise InputError(reason)
                self.panels = [_data_of(k, *opened[k], data) for k in range(2)]
            inputs += [identity for panel in self.panels for identity in panel.inputs]
            super().__init__(self.fits[1], None, options, warnings, *inputs)

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        first, second = self.fits
        named = {"the first fit": first, "the second fit": second}
        facts = {
            "input": second.provenance["input"],
            "first_fit": first.provenance,
            "paired": self.paired,
            "degrees_of_freedom": degrees_of_freedom(first, second),
            "cautions": carried_cautions(named, by_location=self.regions is None),
        }
        if self.regions is None:
            found = changes.by_location(self.fits, self.panels, self.paired, engine)
            return self.product(found, **facts)
        averaging = Averaging(self.fits, self.regions)
        found = changes.by_region(self.fits, self.panels, averaging, self.paired, engine)
        return self.product(found, by_area=averaging.is_by_area, **facts)


def _open(result: Any, which: str, options: Options) -> tuple[Model, Options]:
    """The "first" or the "second" fit, and the options for reading its data."""
    select = options.select | getattr(options, f"select_{which}")
    try:
        return open_selected_fit(result, options.replace(select=select or None))
    except InputError as error:
        message = error.written.replace("--select ", f"--select-{which} ")
        raise InputError(f"the {which} fit: {message}") from None


def _data_of(number: int, fit: Model, options: Options, data: Any) -> Panel:
    """The data of one fit. Two file names may be one for each fit, or one input together."""
    if not (isinstance(data, list | tuple) and len(data) == 2):
        return fitted_data(fit, data, options)
    try:
        return fitted_data(fit, data[number], options)
    except InputError:
        if names_files(data):
            with contextlib.suppress(InputError):
                return fitted_data(fit, data, options)
        raise

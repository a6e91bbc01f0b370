"""The function `export`."""

from typing import Any, Unpack

from sdpd_dask.base.errors import InputError, warn
from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.results.files import OutputFile
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.store import as_result
from sdpd_dask.verbs.keywords import EXPORT, ExportKeywords
from sdpd_dask.views.export import WRITERS


@listing_keywords
def export(result: Any, output: Any, **options: Unpack[ExportKeywords]) -> None:
    """Write a result as ``.nc``, ``.csv`` or ``.parquet``, by the name of ``output``.

    NetCDF holds all of it. A table has a row for each location, with its coordinates, its
    estimates, and its status in words. In CSV, a label that a spreadsheet would take for a
    formula gets a leading apostrophe.

    Parameters
    ----------
    result
        What `fit` returned, or its store.
    """
    parsed = Options(EXPORT, {"output": output, **options})
    whole = str(output).lower().endswith(".nc")
    dataset, places = as_result(result, parsed.storage_options, ())
    if not whole and (kind := read_provenance(dataset)["kind"]) != "fit":
        raise InputError(f"only a fit can be exported as a table: export this {kind} as .nc")
    if not whole and "effect" in dataset:
        warn("a table has a row for each location, and no place for β or the effects: use .nc")
    file = OutputFile(parsed, WRITERS, places)
    with file.draft() as path:
        WRITERS[file.suffix](dataset, path)

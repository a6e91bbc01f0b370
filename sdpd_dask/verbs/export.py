"""The public function `export`: save an output in the format that its file name asks for.

The command `sdpd export` calls it too. The writers are in `views.formats`.
"""

from typing import Any, Unpack

from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.results.files import OutputFile
from sdpd_dask.verbs.keywords import EXPORT, ExportKeywords
from sdpd_dask.views.formats import geographic, netcdf, tabular
from sdpd_dask.views.shown import Shown

_WRITERS = {
    ".nc": netcdf.write_netcdf,
    ".csv": tabular.write_csv,
    ".parquet": tabular.write_parquet,
    ".xlsx": tabular.write_xlsx,
    ".gpkg": geographic.write_geopackage,
    ".tif": geographic.write_geotiff,
    ".tiff": geographic.write_geotiff,
}


@listing_keywords
def export(result: Any, output: Any, **options: Unpack[ExportKeywords]) -> None:
    """Write any output as a file for another program. It may be larger than memory.

    NetCDF holds all of it. CSV and Parquet hold one of its tables, which for a fit has a row for
    each location unless ``part`` says otherwise, and xlsx has a sheet for each. GeoPackage holds
    polygons or points, and GeoTIFF a regular grid. In CSV, a label that a spreadsheet would take
    for a formula gets a leading apostrophe.

    Parameters
    ----------
    result
        What a function of this package returned, or its store.
    output
        A path or URL with ``.nc``, ``.csv``, ``.parquet``, ``.xlsx``, ``.gpkg`` or ``.tif``.

    Examples
    --------
    >>> import pandas as pd
    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook")
    >>> sdpd.export(result, "fit.csv")
    >>> rows = pd.read_csv("fit.csv")
    >>> len(rows), rows.columns[:4].tolist()
    (20, ['row', 'column', 'lambda0', 'lambda1'])
    """
    parsed = Options(EXPORT, {"output": output, **options})
    shown = Shown.open(result, parsed.storage_options, parsed.select)
    file = OutputFile(parsed, _WRITERS, shown.places)
    shown.warn_of_weights()
    with file.draft() as path:
        _WRITERS[file.suffix](shown, path, parsed.part)

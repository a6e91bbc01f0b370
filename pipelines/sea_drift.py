"""Draw the README's picture: the drift of global sea temperature.

    python pipelines/sea_drift.py 'FOLDER/*.nc' [PICTURE]

The files hold monthly `sst` on a global grid. The README's are 1980 to 2009 of COBE-SST2, by the
Japan Meteorological Agency, as the NOAA Physical Sciences Laboratory provides it.
"""

import sys

import sdpd_dask as sdpd


def main(files: str, picture: str = "docs/images/sea-drift.png") -> None:
    result = sdpd.fit(files, "rook", var="sst", model="transport", anomalies="month", detrend=True)
    sdpd.plot(result, "drift", output=picture, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

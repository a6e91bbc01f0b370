"""The command `sdpd demo`: fit and draw observed sea temperature.

It lets a new user see a result without having data. They come from the package iris-sample-data.
"""

from pathlib import Path

from sdpd_dask.base.errors import require
from sdpd_dask.verbs.fit import fit
from sdpd_dask.verbs.plot import plot, require_plotting
from sdpd_dask.verbs.trusted import trusted


def demo(folder: Path) -> str:
    """Write demo.zarr and demo.png, and say what the picture shows."""
    file = Path(require("iris_sample_data", "demo", "the demo").path, "ostia_monthly.nc")
    require_plotting("the demo")
    result = fit(
        file,
        "rook",
        model="transport",
        anomalies="month",
        region={"longitude": (150, 285)},
        output=folder / "demo.zarr",
        overwrite=True,
    )
    plot(result, "drift", output=folder / "demo.png", overwrite=True)
    east = result["drift_east"].where(trusted(result))
    westward = (east < 0).sum().item() / east.count().item()
    return (
        "The demo fits the transport model to 54 months of observed sea temperature in the "
        "equatorial Pacific (the Met Office's OSTIA, Open Government Licence). At the scale of "
        f"{result['scale'].attrs['comment']}, anomalies drift west in {westward:.0%} of the "
        "trusted cells, as the surface current does, typically at "
        f"{-100 * east.median().item():.0f} cm/s. The picture is "
        f"{folder / 'demo.png'}, and the result is {folder / 'demo.zarr'}."
    )

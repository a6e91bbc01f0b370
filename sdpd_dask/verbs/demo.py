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
    north = result["drift_north"].where(trusted(result))
    poleward = (north * north["latitude"]).where(abs(north["latitude"]) > 1)
    away = (poleward > 0).sum().item() / poleward.count().item()
    memory = result["memory"].median().item()
    return (
        "The demo fits the transport model to 54 months of observed sea temperature in the "
        "equatorial Pacific (the Met Office's OSTIA, Open Government Licence). Anomalies last "
        f"long there: typically {memory:.0%} of one is left after a month. They drift away from "
        f"the equator in {away:.0%} of the cells beside "
        "it, as does the water that wells up there. The picture is "
        f"{folder / 'demo.png'}, and the result is {folder / 'demo.zarr'}."
    )

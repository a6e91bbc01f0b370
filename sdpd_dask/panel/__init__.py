"""Any input, opened as one lazy (time, location) panel."""

from sdpd_dask.panel.opening import open_panel
from sdpd_dask.panel.panel import Identity, Panel

__all__ = ["Identity", "Panel", "open_panel"]

"""The `sdpd` command. Heavy libraries are imported only once a command runs."""

from sdpd_dask.cli.app import main

__all__ = ["main"]

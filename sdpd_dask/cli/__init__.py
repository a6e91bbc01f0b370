"""The `sdpd` command: flags, job files, progress, exit codes and clusters.

`app` parses the command line, `commands` lists each command's options, and `actions` runs the same
jobs as the Python functions. Heavy libraries are imported only once a command runs, so that
`sdpd --help` is fast.
"""

from sdpd_dask.cli.app import main

__all__ = ["main"]

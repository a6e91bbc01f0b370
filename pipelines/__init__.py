"""Runnable jobs, from input files to something to look at. Run them with `python -m`."""

"""Presenting outputs to people: summaries, tables, exported files, figures and the HTML report.

The functions `summary`, `table`, `export`, `plot` and `report` use it. Nothing is estimated here.
"""

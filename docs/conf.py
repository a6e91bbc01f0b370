"""The manual as a site: `make docs`. It needs no network, to build or to read."""

import click
from sphinx.application import Sphinx

import sdpd_dask

project, release = "sdpd_dask", sdpd_dask.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
root_doc, default_role, myst_heading_anchors = "contents", "code", 3
autodoc_typehints, autodoc_use_legacy_class_based = "none", True
suppress_warnings = ["misc.highlighting_failure"]  # Pygments does not know crontabs.
smartquotes = False  # They would spoil the quotes and dashes of the commands in the reference.

html_theme, html_title = "furo", f"sdpd_dask {release}"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_show_copyright = html_copy_source = False


def setup(app: Sphinx) -> None:
    for part in "description", "options":
        app.connect(f"sphinx-click-process-{part}", _keep_stars)


def _keep_stars(app: Sphinx, context: click.Context, lines: list[str]) -> None:
    """A star in a command's help belongs to a pattern of files, and starts no emphasis."""
    lines[:] = [line.replace("*", r"\*") for line in lines]

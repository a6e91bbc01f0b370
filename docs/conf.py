"""The manual as a site: `make docs`. It needs no network, to build or to read."""

import sdpd_dask

project, release = "sdpd_dask", sdpd_dask.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
root_doc, default_role, myst_heading_anchors = "contents", "code", 3
autodoc_typehints, autodoc_use_legacy_class_based = "none", True
suppress_warnings = ["misc.highlighting_failure"]  # Pygments does not know crontabs.

html_theme, html_title = "furo", f"sdpd_dask {release}"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_show_copyright = html_copy_source = False

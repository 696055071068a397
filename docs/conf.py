"""Sphinx's settings. `./run docs` builds the site."""

from fem_strips import __version__ as release  # noqa: F401

project, author = "fem_strips", "the fem_strips authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True

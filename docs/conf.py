"""Sphinx's settings for the manual. `make docs` builds it in build/docs."""

import jaxnt

project, release = "jaxnt", jaxnt.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"jaxnt {release}", False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# Docstrings mark code with single backticks, as Markdown does.
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_mock_imports = ["torch"]
napoleon_use_ivar = True

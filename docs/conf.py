"""Sphinx's settings for the manual. `make docs` builds it in build/docs."""

import sys
from unittest import mock

import jaxnt

project, release = "jaxnt", jaxnt.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"jaxnt {release}", False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False

# Docstrings mark code with single backticks, as Markdown does.
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar, napoleon_attr_annotations = True, False

# The docstrings of `jaxnt.torch` can be read without installing PyTorch.
torch = mock.MagicMock(Tensor=type("Tensor", (), {}), dtype=type, device=type)
torch.nn.Module = torch.autograd.Function = object
torch.compiler.disable = lambda function: function
sys.modules["torch"] = sys.modules["torch.fx.experimental.proxy_tensor"] = torch

"""Imports point one way, as the map of the code says."""

import ast
import importlib.util
import re

from ..conftest import ROOT


def ranks():
    text = (ROOT / "docs" / "code.md").read_text(encoding="utf-8")
    order = text.split("those to its right:")[1].split("|")[0]
    layers = [re.findall(r"\w+", layer) for layer in order.split(">")]
    return {name: rank for rank, layer in enumerate(layers) for name in layer}


def packages_used(source, package):
    """Those of jaxnt that a module of `package` imports, in any of Python's ways."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("jaxnt."))


def test_every_way_to_import_is_seen():
    source = "import jaxnt.cvxpy\nfrom jaxnt import nn\nfrom .. import poly\nfrom .._io import npz"
    assert list(packages_used(source, "jaxnt._linalg")) == ["cvxpy", "nn", "poly", "_io"]


def test_no_package_imports_one_above_it():
    rank, upward = ranks(), []
    for path in (ROOT / "jaxnt").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] in ("__init__", "__main__", "_compat"):
            continue
        for used in packages_used(path.read_text(encoding="utf-8"), ".".join(parts[:-1])):
            if used != "_compat" and rank[used] < rank[parts[1]]:
                upward.append(f"{'.'.join(parts)} imports {used}")
    assert not upward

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


def test_no_package_imports_one_above_it():
    rank, upward = ranks(), []
    for path in (ROOT / "jaxnt").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] in ("__init__", "__main__", "_compat"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                relative = "." * node.level + (node.module or node.names[0].name)
                used = importlib.util.resolve_name(relative, ".".join(parts[:-1])).split(".")[1]
                if used != "_compat" and rank[used] < rank[parts[1]]:
                    upward.append(f"{'.'.join(parts)} imports {used}")
    assert not upward

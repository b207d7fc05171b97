"""What the solver's source must not hold, since it runs on NumPy as well as traced."""

import ast

import pytest

from ..conftest import ROOT

FOLDERS = ["_solver", "_derivative", "_methods", "_presolve", "_kkt", "_cones", "_linalg"]


@pytest.mark.parametrize("folder", FOLDERS)
def test_no_augmented_assignment(folder):
    """On NumPy, `x += y` changes an array that others hold. Traced, it makes a new one."""
    paths = sorted((ROOT / "jaxnt" / folder).rglob("*.py"))
    places = [
        f"{path.name}:{node.lineno}"
        for path in paths
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.AugAssign)
    ]
    assert paths and not places

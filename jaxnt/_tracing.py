"""Telling known values from those that a JAX transformation is tracing."""

from typing import Any

import jax
from jax.core import Tracer


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))

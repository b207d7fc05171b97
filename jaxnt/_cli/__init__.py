"""The `jaxnt` command."""

from .command import main

__all__ = ["main"]

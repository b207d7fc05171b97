"""`jaxnt.poly.minimize` for polynomials that have tensors among their coefficients."""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from .._api import raise_unless_optimal
from ._autograd import uncompiled
from ._call import Placement, call


@uncompiled
def on_tensors(
    minimize: Callable[..., Any], parts: Sequence[Any], options: Mapping[str, Any], throw: bool
) -> Any:
    minimum = call(minimize, parts, options, Placement.of(parts))
    if throw:
        raise_unless_optimal(SimpleNamespace(status=minimum.status.numpy(force=True)))
    return minimum

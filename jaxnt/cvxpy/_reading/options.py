"""The options that reach `solve`, under its names and those that other solvers use."""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._common import flag, is_traced
from ..._methods import FullStepMethod
from ..._settings import DEFAULT_TOLERANCES

Options = dict[str, Any]

_OPTIONS = ("method", "tol", "max_steps", "smoothing", "accept_inaccurate")
_STEP_LIMITS = ("max_iter", "max_iters", "maxiters")
# Those of SCS and OSQP, of Clarabel and Moreau, and of ECOS and CVXOPT. The tightest is "eps".
_TOLERANCES = (
    *("eps", "eps_abs", "eps_rel"),
    *("tol_feas", "tol_gap_abs", "tol_gap_rel"),
    *("abstol", "feastol", "reltol"),
)
# Other solvers return what they have when a tolerance is out of reach, so their users ask for more
# than a precision can give. Under their names, these are the least that is asked.
_LEAST_TOLERANCES = {np.dtype(np.float64): 1e-11, np.dtype(np.float32): 1e-5}
_UNUSED = (
    # These steer CVXPY itself or the workings of cvxpylayers' backends.
    *("acceleration_lookback", "mode", "n_jobs_backward", "n_jobs_forward", "solve_method"),
    *("use_quad_obj", "verbose"),
    # These tune SCS's iteration, or say where it runs, and leave the solution as it is.
    *("alpha", "scale", "normalize", "device"),
    # No answer depends on a clock. It is `max_steps` that bounds the work.
    *("time_limit", "time_limit_secs"),
    # These choose Moreau's algorithm, and where and how it runs.
    *("solver", "device_id", "batch_size", "enable_grad", "auto_tune", "yolo", "yolo_num_iters"),
    # These are for certificates and for inaccurate answers, where jaxnt has its own thresholds.
    *("eps_infeas", "eps_prim_inf", "eps_dual_inf", "tol_infeas_abs", "tol_infeas_rel"),
    *("tol_ktratio", "abstol_inacc", "feastol_inacc", "reltol_inacc"),
    *("reduced_tol_feas", "reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_ktratio"),
    *("reduced_tol_infeas_abs", "reduced_tol_infeas_rel"),
)
# Moreau's groups of settings. All but their tolerances tune its own algorithms.
_GROUPS = ("ipm_settings", "active_set_settings")


def _ungrouped(given: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The options, with those that count in a group of Moreau's, which is a dict or an object."""
    for key, value in given.items():
        if key not in _GROUPS:
            yield key, value
            continue
        group = dict(value or {})
        if group.get("diff_method") == "smoothed":
            raise ValueError(
                f"{key} asks for diff_method='smoothed', which jaxnt does not have. Its option "
                "`smoothing` smooths the solution and its derivative together."
            )
        yield from ((name, group[name]) for name in _TOLERANCES if name in group)


def _tightest(given: Mapping[str, Any]) -> float:
    """A zero beside other tolerances only turns its own test off."""
    wishes = []
    for name, value in given.items():
        value = value.item() if getattr(value, "shape", 0) == () and not is_traced(value) else value
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number that is known while tracing, got {value!r}")
        if not 0 <= float(value) < math.inf:
            raise ValueError(f"{name} must be finite and not negative, got {value!r}")
        wishes.append(float(value))
    return min((wish for wish in wishes if wish), default=0.0)


def solve_options(given: Mapping[str, Any] | None, defaults: Options | None = None) -> Options:
    """The options under jaxnt's names, with `defaults` for those that are not given."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"solver_args must be a dict or None, got {type(given).__name__}")
    options, wishes = {}, {}
    for key, value in _ungrouped(given or {}):
        name = "max_steps" if key in _STEP_LIMITS else key
        if name in options:
            raise ValueError(f"{name} is given twice, once under another solver's name for it")
        if name in ("raise_on_error", "accept_inaccurate"):
            options[name] = flag(name, value)
        elif name in _OPTIONS:
            options[name] = value
        elif name in _TOLERANCES:
            wishes |= {} if value is None else {name: value}
        elif name not in _UNUSED:
            raise ValueError(f"unknown solver option {key!r}; jaxnt has {', '.join(_OPTIONS)}")
    if wishes and "tol" in options:
        raise ValueError("tol is given twice, once under another solver's name for it")
    options |= {"eps": _tightest(wishes)} if wishes else {}
    replaced = ("tol", "eps") if options.keys() & {"tol", "eps"} else ()
    return {key: value for key, value in (defaults or {}).items() if key not in replaced} | options


def for_precision(options: Options, dtype: np.dtype) -> Options:
    """Under the names that `solve` takes."""
    options = {name: value for name, value in options.items() if name != "raise_on_error"}
    if "eps" in options:
        options["tol"] = max(options.pop("eps"), _LEAST_TOLERANCES[dtype])
    return options


def needs_cones(options: Options) -> bool:
    """Whether the method takes no quadratic objective."""
    return isinstance(options.get("method"), FullStepMethod)


def tolerance(options: Options, dtype: np.dtype) -> float:
    """The one that a solve used, which has checked it."""
    tol = options.get("tol")
    return DEFAULT_TOLERANCES[dtype] if tol is None else float(tol)


def is_smoothed(options: Options) -> bool:
    """Whether a solve was, which has checked its options."""
    mu = options.get("smoothing")
    return mu is not None and (is_traced(mu) or np.ndim(mu) > 0 or bool(mu != 0))

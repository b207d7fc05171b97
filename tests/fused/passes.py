"""A job's first pass as a kernel and on NumPy, with no fallback to hide a fault of either."""

import math
from unittest import mock

import jax
import numpy as np

import jaxnt
from jaxnt import Status
from jaxnt._runtime import fusion, host, primitive

# Both end with Newton steps to rounding, and the drawn problems lose a few digits of that.
_AGREEMENT = 1e-7


def jobs_of(call):
    """The jobs that a call hands to the runtime, each with its operands."""
    spy = mock.Mock(wraps=host.run_on_host)
    with mock.patch.object(primitive, "run_on_host", spy), jaxnt.execution("numpy"):
        call()
    return [(job, list(map(np.asarray, x))) for (job, _, x), _ in spy.call_args_list]


def kernel_of(job, operands, known=True):
    with fusion.with_fusion(fusion.Fusion(wanted=True)):
        chosen = fusion.fusion_for(job, operands) if known else fusion.current_fusion()
    found = fusion.FirstPass.find(job, chosen, operands)
    assert isinstance(found, fusion.FirstPass), found
    return found


def both_passes(job, operands, known=True):
    first = kernel_of(job, operands, known)
    found = jax.device_get(jax.jit(lambda *x: fusion.run_kernel(job, *first, x))(*operands))
    expected = [np.empty_like(x) for x in found]
    host.Pass(job, "numpy", operands, math.prod(job.batch(operands))).fill(operands, expected)
    return job.name_results(found), job.name_results(expected)


def assert_passes_agree(call, hard=False, known=True):
    """For each job of the call. `hard` problems have many solutions, and may be flagged or not."""
    jobs = jobs_of(call)
    for job, operands in jobs:
        found, expected = both_passes(job, operands, known)
        easy = np.broadcast_to(~np.asarray(hard), found.flags.shape)
        is_final = (found.flags == 0) & (expected.flags == 0)
        compared, names = easy & is_final, ["dX", "dy"]
        if hasattr(found, "status"):
            np.testing.assert_array_equal(found.status[is_final], expected.status[is_final])
            compared, names = compared & (found.status == Status.OPTIMAL), ["X", "y", "S"]
            assert np.isfinite(found.X).all()
        # Rounding decides for a problem at the edge, but a kernel that flags more has a fault.
        assert np.count_nonzero(found.flags[easy]) <= np.count_nonzero(expected.flags[easy]) + 1
        for name in names:
            ours, theirs = (getattr(x, name)[compared] for x in (found, expected))
            sizes = 1 + abs(theirs).max(-1, keepdims=True)
            np.testing.assert_allclose(ours / sizes, theirs / sizes, 0, _AGREEMENT, err_msg=name)
    return [job for job, _ in jobs]

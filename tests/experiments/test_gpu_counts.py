"""The two halves of the GPU's counts. Compiling for a GPU needs the extra `gpu-counts`."""

import re
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxnt
from experiments import harness
from experiments.benchmarks.gpu_counts import hlo, suite
from experiments.benchmarks.gpu_counts.trips import SITE, Trips, counting_on_cpu, marking

_MODULE = """
%step (p: f64[10]) -> f64[10] {
  %p = f64[10]{0} parameter(0)
  ROOT %call = (f64[10]{0}, s8[4096]{0}) custom-call(%p, %p), custom_call_target="x"
}

%test (p: f64[10]) -> pred[] {
  %p = f64[10]{0} parameter(0)
  ROOT %less = pred[] fusion(%p), kind=kLoop, calls=%elsewhere
}

%thrice (p: f64[10]) -> f64[10] {
  %p = f64[10]{0} parameter(0)
  ROOT %w = f64[10]{0} while(%p), condition=%test, body=%step, x={"known_trip_count":{"n":"3"}}
}

ENTRY %main (p: f64[10]) -> f64[10] {
  %p = f64[10]{0} parameter(0)
  %w = f64[10]{0} while(%p), condition=%test, body=%thrice, metadata={op_name="site_a/while"}
  ROOT %c = f64[10]{0} conditional(%w), branch_computations={%thrice, %step}, n="site_b/cond"
}
"""


def test_a_module_is_weighted_by_its_trips():
    trips = Trips({("site_a", None): 2, ("site_a", 0): 10, ("site_b", None): 1, ("site_b", 1): 1})
    assert hlo.count(_MODULE, trips) == {
        "launches": 6 + 15 + 1,
        "library calls": 15 + 1,
        "waits": 6 + 1,
        "bytes": 6 * 81 + 16 * 160,
    }
    with pytest.raises(ValueError, match="no trips"):
        hlo.count(_MODULE.replace("site_a/", ""), trips)


def test_a_marked_loop_counts_itself_under_its_name():
    trips = Trips()
    halve = jax.jit(lambda x: lax.while_loop(lambda x: x > 1, lambda x: x / 2, x))
    with marking(trips):
        program = halve.lower(jnp.float32(1)).compile()
    assert program(jnp.float32(32)) == 1
    jax.effects_barrier()
    (site,) = set(re.findall(SITE, program.as_text()))
    assert trips == {(site, None): 1, (site, 0): 5}


@pytest.mark.compiled
def test_a_solve_runs_the_plan_of_a_gpu_and_counts_its_trips():
    costs = np.stack([np.diag([1.0, 2.0]), np.diag([4.0, 3.0])])
    trips, rescued = Trips(), Counter()
    with counting_on_cpu(trips, rescued):
        found = jaxnt.solve(jnp.asarray(costs), np.eye(2)[None], np.ones(1))
    np.testing.assert_allclose(found.primal_objective, [1, 3], atol=1e-6)
    assert max(trips.values()) >= found.iterations.max()
    assert rescued == {"solve": 0}


def test_a_configuration_may_leave_out_the_models_but_not_the_families(tmp_path):
    path, keys = (
        tmp_path / "counts.toml",
        "seed = 0\nbatch = 8\ndevices = []\n",
    )
    path.write_text(keys + 'families = ["dense-4"]')
    assert harness.load(suite.Config, path).models == []
    path.write_text(keys)
    with pytest.raises(harness.ConfigError, match="missing key 'families'"):
        harness.load(suite.Config, path)

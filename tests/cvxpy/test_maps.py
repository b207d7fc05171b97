"""The bridge's matrices that are linear in the parameters, against NumPy."""

import jax
import numpy as np
import pytest

from jaxnt._sparse.maps import Map
from jaxnt.cvxpy._conic.pencil import Pencil

from ..problems import assert_close


@pytest.mark.parametrize("batches", [((5,), (5,)), ((), (5,)), ((2, 1), (3,))])
@pytest.mark.parametrize("form", [Pencil.apply, Pencil.measure])
def test_product_with_a_vector(form, batches, rng):
    tensor = rng.normal(size=(6, 4, 8)) * (rng.random((6, 4, 8)) < 0.2)
    tensor[2] = 0
    pencil = Pencil.build(tensor[tensor != 0], np.nonzero(tensor), tensor.shape)
    p, x = rng.normal(size=(*batches[0], 7)), rng.normal(size=(*batches[1], 4))
    expected = np.matvec(tensor[..., 0] + np.einsum("ijk,...k->...ij", tensor[..., 1:], p), x)
    for product in (form, jax.jit(form, static_argnums=0)):
        assert_close(product(pencil, [np.ones(1), p], x), expected, 1e-12)


@pytest.mark.parametrize("shape", ["short rows", "and long ones", "few columns", "few rows"])
def test_a_large_map_and_its_transpose(shape, rng):
    M = rng.normal(size=(300, 400)) * (rng.random((300, 400)) < 0.008)
    if shape != "short rows":
        M[:3] = rng.normal(size=(3, 400))
    M[:, 30:] *= shape != "few columns"
    M[30:] *= shape != "few rows"
    x, cotangent = (rng.normal(size=(2, 3, size)) for size in (400, 300))
    value, pullback = jax.vjp(jax.jit(Map(M).__call__), x)
    assert_close((value, *pullback(cotangent)), (x @ M.T, cotangent @ M), 1e-12)

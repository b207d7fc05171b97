"""Constraints that are stored without their zeros, against the same ones stored whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnt import PSD, Exponential, Free, Hermitian, Nonnegative, SecondOrder
from jaxnt._api.problem import Layout
from jaxnt._cones.psd import ComplexMatrices, Cover, RealMatrices
from jaxnt._cones.space import Frame, Group, Space
from jaxnt._kkt.storage import Pattern, Storage
from jaxnt._linalg.dispatch import on_numpy
from jaxnt._linalg.sparse import Places, dense
from jaxnt._runtime.plan import CPU_KERNELS

from ..problems import assert_close


@pytest.mark.parametrize("own, other", [((), ()), ((3,), (3,)), ((1,), (3,)), ((2, 1), (2, 3))])
@pytest.mark.parametrize("has_long_row", [False, True])
def test_products_and_their_gradients(own, other, has_long_row, rng):
    held = np.eye(60, dtype=bool) if has_long_row else rng.random((5, 12)) < 0.3
    held[1], held[2] = False, held[2] | has_long_row
    pattern, (m, n) = Pattern.build(held), held.shape
    assert pattern.width == (2 if has_long_row else held.sum(1).max(initial=1))
    used = np.zeros((m, pattern.width), bool)
    used.flat[pattern.slots(*held.nonzero())] = True
    A, whole = rng.normal(size=(*own, *used.shape)) * used, np.zeros((*own, *held.shape))
    whole[..., held] = A[..., used]
    X, y = rng.normal(size=(*other, n)), rng.normal(size=(*other, m))

    def products(storage, A):
        def loss(*data):
            A, X, y = data
            return jnp.sin(storage.apply(A, X)).sum() + jnp.sin(storage.combine(A, y)).sum()

        return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))(A, X, y)

    (value, (dA, *rest)), (expected, (dwhole, *others)) = map(
        products, (pattern, Storage()), (A, whole)
    )
    assert_close((value, dA[..., used], rest), (expected, dwhole[..., held], others), 1e-12)
    assert_close(pattern.whole(A.reshape(-1, *used.shape)[0]), whole.reshape(-1, m, n)[0], 0)


def test_packing_only_the_places_that_are_held(rng):
    cones = PSD(4), PSD(4), Hermitian(3), SecondOrder(4), Exponential(2), Nonnegative(3), Free(2)
    space = Space(Layout(cones).groups())
    raw = sum(kind.raw * blocks for kind, blocks, *_ in space.groups)
    pattern = Pattern.build(rng.random((6, raw)) < 0.3)
    A = rng.normal(size=(6, pattern.width, 2))
    with on_numpy():
        whole = pattern.packed(space, A, None)
        assert_close(dense(pattern.packed(space, A, Places.of(whole.any(-1)))), whole, 1e-15)


def test_problems_that_share_constraints_keep_no_terms_of_their_own():
    pattern = Pattern.build(np.tri(40, 100, dtype=bool))
    A, X = jnp.ones((1, 40, 40)), jnp.ones((1000, 100))
    kept = jax.tree.leaves(jax.vjp(pattern.apply, A, X)[1])
    assert max(x.size for x in kept) <= X.size


@pytest.mark.parametrize("kind", [RealMatrices, ComplexMatrices])
@pytest.mark.parametrize("tile", [1, 8])
def test_congruence_through_a_cover(kind, tile, rng):
    n, blocks, m = 7, 2, 6
    held = np.zeros((m, blocks, n, n), bool)
    # Nothing, one entry, a column, two crossing lines, and lines that only one block has.
    held[1, :, 2, 2] = held[2, :, :, 3] = held[3, :, 1] = held[3, :, :, 4] = True
    held[4, 0, :2] = held[5, 1, 6] = True
    real, imaginary = rng.normal(size=(2, tile, blocks, n, n))
    G = real + 1j * imaginary if kind is ComplexMatrices else real
    raw = rng.normal(size=(tile, *held.shape)) * held
    space = Space((Group(kind(n), blocks),), CPU_KERNELS)

    def framed(G, raw):
        A = space.pack(raw.reshape(tile, m, -1).T)
        support = space.support(A, held.reshape(m, -1))
        assert isinstance(support[0].entries, Cover) and len(support[0].entries.rows) == 2
        frame = Frame((G.transpose(2, 3, 1, 0),), jnp.ones((n * blocks, tile)))
        return space.unpack(space.to_frame(frame, A, support)).T

    A = kind(n).unflatten(kind(n).symmetrise(raw.reshape(tile, m, blocks, -1)))
    expected = kind(n).flatten(G[:, None].mT.conj() @ A @ G[:, None])
    assert_close(jax.jit(framed)(G, raw), expected.reshape(tile, m, -1), 1e-12)


def test_a_diagonal_has_no_cover():
    assert RealMatrices(9).cover(np.eye(9, dtype=bool).reshape(1, 1, -1)) is None

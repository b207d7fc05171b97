"""Small functions as kernels, against JAX's own results, and the emulator's eye for faults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxnt._fused import IN_KERNEL, DoesNotFit, fuse, launch, memory

from . import emulator

pytestmark = pytest.mark.usefixtures("emulated")


def compiled(function, own, common=(), threads=32):
    return fuse(function, common, [x[0] for x in own], threads)


def run(function, *own, common=(), threads=32):
    fused = compiled(function, own, common, threads)
    return jax.jit(lambda common, own: launch(fused, common, own))(common, own)


def assert_agrees(function, *own, common=(), threads=32, tolerance=1e-13):
    expected = jax.jit(jax.vmap(lambda *x: jax.tree.leaves(function(*common, *x))))(*own)
    for ours, theirs in zip(
        run(function, *own, common=common, threads=threads), expected, strict=True
    ):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance)


def matrices(rng, *shape, dtype=float):
    real, imaginary = rng.normal(size=(2, *shape))
    return real + 1j * imaginary if dtype is complex else real


SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    5e-324,
    1e-310,
    1e-20,
    709.7,
    -745.0,
    1e308,
    np.inf,
    -np.inf,
    np.nan,
]


@pytest.mark.parametrize(
    "name", ["exp", "expm1", "log", "log1p", "sqrt", "sign", "ceil", "isfinite"]
)
def test_a_function_is_right_to_a_few_units_in_the_last_place(name, rng):
    x = np.r_[
        SPECIAL,
        rng.normal(size=300),
        10 ** rng.uniform(-300, 300, 200),
        rng.uniform(-700, 700, 200),
    ]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    (found,) = run(getattr(jnp, name), x[None])
    np.testing.assert_allclose(found[0], expected, 6 * np.finfo(float).eps, 5e-324)


@pytest.mark.parametrize("name", ["maximum", "minimum", "fmin", "copysign", "not_equal", "less"])
def test_special_values_in_pairs(name):
    x, y = np.meshgrid(SPECIAL, SPECIAL)
    np.testing.assert_array_equal(
        run(getattr(jnp, name), x[None], y[None])[0][0], getattr(np, name)(x, y)
    )


def test_complex_numbers(rng):
    def function(z, w):
        return (
            z * w.conj() - z / w,
            abs(1e200 * z),
            (z @ w).sum(),
            jnp.where(z.real > 0, z, 2),
            z == w,
        )

    assert_agrees(function, *matrices(rng, 2, 3, 5, 5, dtype=complex))


@pytest.mark.parametrize("threads", [32, 64, 256])
def test_products_sums_and_moves_of_any_size(threads, rng):
    def function(a, b):
        product = a @ b
        joined = jnp.concatenate([product.T, jnp.pad(b.T, [(0, 0), (0, len(a))])[:, : len(a)]])
        sums = [joined.sum(0), joined.max(1), (joined > 0).all(0), joined.min(), (a * a).sum()]
        return joined[::-1, 1::2], jnp.einsum("ik,ik->k", a, a), a.argmax(0), *sums

    for i, j, k in rng.integers(2, 24, (4, 3)):
        assert_agrees(function, matrices(rng, 2, i, j), matrices(rng, 2, j, k), threads=threads)


def test_indices_that_differ_between_problems(rng):
    def function(x, index):
        window = lax.dynamic_slice(2 * x, (index[0], index[1]), (3, 2))
        along = jnp.take_along_axis(x, index[None, :], 0, mode="promise_in_bounds")
        return window, along, x.T[index % 4], *lax.top_k(x, 3)

    assert_agrees(function, matrices(rng, 6, 8, 4), rng.integers(8, size=(6, 4)))


@pytest.mark.parametrize("threads", [32, 128])
def test_each_problem_takes_its_own_steps(threads, rng):
    def function(x, y, steps):
        def step(state):
            count, a, b = state
            # The two exchange places, and one reads other threads' elements of itself.
            return count + 1, lax.cond(a.sum() > 0, jnp.flip, lambda b: b / 2, b), a + a.T

        stacked = lax.scan(lambda total, row: (total + row, total), y[0], x, reverse=True)
        return lax.while_loop(lambda state: state[0] < steps, step, (0, x, y)), stacked

    assert_agrees(function, *matrices(rng, 2, 5, 9, 9), np.arange(5), threads=threads)


def test_what_is_common_to_all_problems_is_done_once(emulated, rng):
    def function(A, x):
        return lax.fori_loop(0, 20, lambda _, M: M @ A / 3, A) @ x

    assert_agrees(function, matrices(rng, 4, 9), common=[matrices(rng, 9, 9)], tolerance=1e-10)
    setup, main = emulated
    assert (setup.blocks, main.blocks) == (1, 4) and "bra" not in main.ptx


def test_what_shared_memory_cannot_hold_goes_to_global_memory(emulated, monkeypatch, rng):
    def function(x):
        return lax.fori_loop(0, 3, lambda _, x: (x @ x.T) @ x / 30, x)

    x = matrices(rng, 7, 20, 20)
    monkeypatch.setattr(memory, "MOST_SHARED_BYTES", 4000)
    kernel = compiled(function, [x]).main
    assert 0 < kernel.shared_bytes <= 4000 and kernel.scratch_bytes
    monkeypatch.setitem(launch.__globals__, "_MOST_SCRATCH_BYTES", 3 * kernel.scratch_bytes)
    assert_agrees(function, x, tolerance=1e-10)
    assert [each.blocks for each in emulated] == [3, 3, 3]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [1, 2, 7, 12])
def test_factorisations(n, dtype, rng):
    def function(M):
        return IN_KERNEL.cholesky(M), IN_KERNEL.inverse_cholesky(M), *IN_KERNEL.eigh(M)

    G = matrices(rng, 3, n, n, dtype=dtype)
    M = G @ G.mT.conj() + np.eye(n)
    M[-1, 0, 0] = -1
    L, inverse, Q, values = map(np.asarray, run(function, M))
    np.testing.assert_allclose(L[:-1], np.linalg.cholesky(M[:-1]), atol=1e-12)
    np.testing.assert_allclose(inverse[:-1], np.linalg.inv(L[:-1]), atol=1e-12)
    np.testing.assert_allclose(Q * values[:, None] @ Q.mT.conj(), M, atol=1e-11)
    assert np.isnan(L[-1, -1, -1])


def test_the_gram_factor_does_not_square_the_condition_number(rng):
    U, V = (np.linalg.qr(rng.normal(size=(rows, 5)))[0] for rows in (12, 5))
    columns = U * np.logspace(0, -11, 5) @ V
    (inverse,) = run(IN_KERNEL.inverse_gram_factor, columns[None, ..., None])
    basis = columns @ np.asarray(inverse)[0, ..., 0].T
    np.testing.assert_allclose(basis.T @ basis, np.eye(5), atol=1e-3)


@pytest.mark.parametrize(
    "function, reason",
    [(jnp.sort, "operation sort"), (lambda x: x.astype(np.float16) * 2, "float16")],
)
def test_a_refusal_gives_its_reason(function, reason):
    with pytest.raises(DoesNotFit, match=reason):
        compiled(function, [np.ones((1, 4))])


def transposing(x):
    return lax.while_loop(lambda x: x.sum() < 1e3, lambda x: (x @ x).T + 1, x)


@pytest.mark.parametrize(
    "old, new, fault",
    [
        ("bar.warp.sync -1;\n", "", "a race"),
        ("st.shared", "//", "unset memory"),
        ("shfl.sync.bfly.b32", "//", "unset register"),
        (", 1, 31, -1;", ", 0, 31, -1;", "divergent branch"),
        ("%ctaid.x", "7", "bad address"),
    ],
)
def test_the_emulator_notices(old, new, fault):
    x = np.zeros((1, 8, 8))
    x[0, 0, 0] = 999
    kernel = compiled(transposing, [x]).main

    def emulate(ptx):
        outputs = [np.empty_like(x), np.empty(1, np.uint8)]
        emulator.emulate(ptx, 1, 32, kernel.shared_bytes, [np.zeros(1), x], outputs)

    emulate(kernel.ptx)
    lines = kernel.ptx.replace(old, new).splitlines()
    with pytest.raises(emulator.Fault, match=fault):
        emulate("\n".join(line for line in lines if not line.startswith("//")))

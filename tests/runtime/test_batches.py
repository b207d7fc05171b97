import tracemalloc

import jax
import numpy as np
import pytest

import jaxnt
from experiments.generators import planted
from jaxnt import PSD, Nonnegative, Status
from jaxnt._runtime import host

from ..problems import MATRIX, MATRIX_ROWS, assert_close, dense, error, exported_text, point


def test_vmap_gives_the_broadcast_answer():
    C, A, b = dense()
    assert_close(jax.vmap(jaxnt.solve, (0, None, 0))(C, A, b), jaxnt.solve(C, A, b), 0)


def test_leading_axes_broadcast():
    C, A, b = dense(5)
    solution = jaxnt.solve(C[:3, None], A, b)
    assert solution.X.shape == (3, 5, 4, 4) and solution.status.shape == (3, 5)
    assert error((C[:3, None], A, b), solution).max() <= 1e-8
    nested = jax.vmap(lambda C: jax.vmap(lambda b: jaxnt.solve(C, A, b), 1)(b.T))(C[:3])
    assert_close(nested, solution, 0)


def test_constraints_broadcast_against_other_axes(rng):
    (C,), (A,), b = planted.regular(rng, MATRIX, 4, MATRIX_ROWS).data(MATRIX)
    data = C * np.arange(1, 4)[:, None, None, None], A, b
    solution = jaxnt.solve(*data)
    assert (solution.status == Status.OPTIMAL).all() and error(data, solution).max() <= 1e-8


def test_answer_does_not_depend_on_neighbours_or_batch_size():
    C, A, b = dense(301)
    expected = jaxnt.solve(C, A, b)
    C, b = C.copy(), b.copy()
    C[1], b[2], C[3] = np.nan, 1e9 * b[2], -1e-9 * np.eye(4)
    kept = np.r_[0, 4:9]
    found = jaxnt.solve(C[8::-1], A, b[8::-1])
    assert_close([x[::-1][kept] for x in point(found)], [x[kept] for x in point(expected)], 0)


@pytest.mark.thorough
def test_strided_data_is_not_copied_whole(compiled, rng):
    (C,), (A,), b = planted.regular(rng, MATRIX, 16, MATRIX_ROWS).data(MATRIX)
    expected = jaxnt.solve(C, A, b)
    data = [np.broadcast_to(x[0], (50_000, *x.shape[1:])) for x in (C, A, b)]
    tracemalloc.start()
    try:
        found = jaxnt.solve(*data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < data[1].nbytes
    assert_close(found.X[-1], expected.X[0], 0)


def test_a_long_history_makes_chunks_short(compiled, monkeypatch):
    def refuse(shape, why):
        raise InterruptedError(shape.operands[1].shape[0])

    monkeypatch.setattr(host, "programs", refuse)
    with pytest.raises(InterruptedError) as stop:
        jaxnt.solve(*dense(1), history=True, max_steps=10_000)
    # One problem's history takes 640 kB.
    assert stop.value.args[0] <= 8


def test_empty_batch():
    C, A, b = dense()
    for solve in (jaxnt.solve, jax.jit(jaxnt.solve)):
        solution = solve(C[:0], A, b[:0])
        assert solution.X.shape == (0, 4, 4) and solution.status.shape == (0,)
    assert jax.grad(lambda A: jaxnt.solve(C[:0], A, b[:0]).X.sum())(A).shape == A.shape


@pytest.mark.thorough
def test_second_call_does_not_compile(compiled, caplog):
    jaxnt.solve(*dense(16))
    with jax.log_compiles():
        jaxnt.solve(*dense(16, seed=1))
        assert not caplog.records
        # Another batch size runs the same chunks.
        jaxnt.solve(*dense(700))
        assert "chunk" not in caplog.text


@pytest.mark.thorough
def test_program_hardly_grows_with_the_number_of_equal_blocks():
    def loops_and_products(blocks):
        cones = [PSD(3)] * blocks + [Nonnegative(2)]
        C = [np.ones((64, *cone.shape)) for cone in cones]
        A = [np.ones((5, *cone.shape)) for cone in cones]
        text = exported_text(lambda *data: jaxnt.solve(*data, cones), C, A, np.ones(5))
        return text.count("stablehlo.while") + text.count("stablehlo.multiply")

    assert loops_and_products(150) <= 1.25 * loops_and_products(2)


@pytest.mark.parametrize("method", [None, jaxnt.FullNT(), jaxnt.AdaptiveNT()])
def test_vmap_under_jit_reaches_the_tiles(method):
    solve = jax.vmap(lambda C, A, b: jaxnt.solve(C, A, b, method=method), (0, None, 0))
    # Only a tile has 128 problems, and has them on its last axis.
    assert "4x4x128xf64" in exported_text(solve, *dense(1000)).replace("x1x", "x")


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_batch(compiled):
    C, A, b = dense(1)
    shapes = [jax.ShapeDtypeStruct((10**6, *x.shape[1:]), x.dtype) for x in (C, b)]
    solve = jax.jit(lambda C, b: jaxnt.solve(C, A, b))
    in_line = jax.export.export(jax.jit(lambda C, b: jax.tree.leaves(solve(C, b))))(*shapes).call
    for function in (solve, jax.jit(in_line)):
        memory = function.lower(*shapes).compile().memory_analysis()
        given = memory.argument_size_in_bytes + memory.output_size_in_bytes
        assert memory.temp_size_in_bytes <= given

"""The choice between the primal and the dual form."""

import numpy as np

from .._algebra.budget import Budget, TooLarge
from .._algebra.exchange import Exchange
from .._algebra.sparse import occupied, row_sizes
from .._cone_program import Constraints, Program
from .forms import Dual, Form, Primal

# A bound this far from the origin may be idle. As a pivot it would shift every other row.
_FAR = 1e3
# With no more variables than this, the primal form saves too little to pay for inverting P.
_FEW = 16


def _far_rows(program: Program) -> np.ndarray:
    """Which of the conic rows have a far constant."""
    G, rows = program.constraints.G, program.constraints.conic
    constants = program.h.matrix[rows][:, [0]].toarray().ravel()
    return abs(constants) > _FAR * row_sizes(G.constant[rows])


def _offsets(constraints: Constraints, program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Which rows of `constraints` the model gave a far h, and which a parametrised one."""
    h, start = program.h.matrix[program.constraints.conic], constraints.zeros
    far, varies = np.zeros(constraints.G.rows, bool), constraints.is_square
    own = slice(start, start + h.shape[0])
    far[own] = _far_rows(program)
    varies[own] = occupied(h[:, 1:])
    return far, varies


def _exchange(constraints: Constraints, program: Program, budget: Budget) -> Exchange | None:
    """Pivots for the primal form. The solver can set a bound aside only if it is none of them."""
    G, (far, varies) = constraints.G, _offsets(constraints, program)
    if (far & ~constraints.is_bound).any():
        return None
    allowed = ~constraints.is_equality & ~G.varying & ~far & ~(varies & constraints.is_bound)
    exchange = Exchange.build(G.constant, allowed & ~varies, budget)
    if len(exchange.rows) < G.columns and (allowed & varies).any():
        return Exchange.build(G.constant, allowed, budget)
    return exchange


def primal_form(constraints: Constraints, program: Program, budget: Budget) -> Form | None:
    try:
        exchange = _exchange(constraints, program, budget)
    except TooLarge:
        return None
    return None if exchange is None else Primal(constraints, exchange)


def smaller_form(constraints: Constraints, program: Program, has_P: bool, budget: Budget) -> Form:
    """The form with the smaller Newton system. Only the dual form takes a matrix P."""
    G = constraints.G
    # Each variable can take away one row at most.
    if has_P or G.rows - G.columns >= G.columns or (constraints.squares and G.columns <= _FEW):
        return Dual(constraints)
    primal = primal_form(constraints, program, budget)
    return primal if primal and primal.A.rows < G.columns else Dual(constraints)

"""The interior point method for programs with pairs."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx
from scipy.optimize import fsolve, minimize_scalar

import blockpivot as bp
import blockpivot.bridges.pyomo
from blockpivot.models import QP
from blockpivot.models.bilevel.pairs import MPCC, Pairs
from blockpivot.solvers.bilevel.smooth.path import Guess
from blockpivot.solvers.bilevel.smooth.pieces import NewtonDescent
from blockpivot.solvers.bilevel.smooth.quadratic import qp_on_tape
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.bilevel import solve_nlp_with_pairs

ONE_PAIR = Pairs(np.array([[0, 1]]), np.ones((1, 2)), np.zeros((1, 2)))


def solved(m, **options):
    return pyo.SolverFactory("blockpivot").solve(m, options=options).solver


@pytest.mark.parametrize("seed", range(8))
def test_no_piece_through_the_answer_holds_a_lower_point(seed):
    """On a convex objective, any lower point of such a piece would give a direction of descent."""
    rng, k, n = np.random.default_rng(seed), 4, 6
    # Small whole numbers make pairs whose members both hold. The sides are rows, as Pyomo's are.
    A = np.vstack([np.eye(k, n), rng.integers(-1, 2, (k, n)) + 2 * np.eye(k, n)])
    limits = np.append(np.zeros(k), rng.integers(-1, 1, k))
    program = QP(np.eye(n), rng.integers(-2, 3, n), A=A, row_lb=limits)
    index = n + np.arange(2 * k).reshape(2, k).T
    mpcc = MPCC(program, Pairs(index, np.ones((k, 2)), limits[index - n]))
    result = solve_nlp_with_pairs(qp_on_tape(program, np.zeros(n)), mpcc.pairs, Settings())
    assert (result.status, result.method) == ("locally_optimal", "interior_point")
    assert result.verify() and not result.bound_duals.any()
    assert result.row_duals @ A == approx(result.x + program.q, abs=1e-8)
    holds = mpcc.pairs.slacks(mpcc.values(result.x)) <= 1e-9
    assert holds.any(axis=1).all()
    for piece in product(*map(np.flatnonzero, holds)):
        assert bp.solve(mpcc.piece(np.int8(piece))).objective == approx(result.objective, abs=1e-8)


def test_a_minimum_that_is_not_strongly_stationary_is_proved():
    """Scheel and Scholtes's example: at the origin, each piece has a multiplier below zero."""
    program = QP(
        np.zeros((3, 3)), [1, 1, -1], A=[[-4, 0, 1], [0, -4, 1]], row_ub=0, lb=[0, 0, None]
    )
    result = solve_nlp_with_pairs(qp_on_tape(program, np.ones(3)), ONE_PAIR, Settings())
    assert result.status == "locally_optimal" and result.x == approx([0, 0, 0])


@pytest.mark.parametrize(("P", "q"), [(np.eye(2), [-1, 0]), (np.diag([-1.0, 1]), [0, 1])])
def test_the_descent_leaves_a_corner_for_the_better_piece(P, q):
    """The origin is the minimum where x = 0. From there the objective slopes, or curves, down."""
    nlp = qp_on_tape(QP(P, q, lb=0, ub=1), np.zeros(2))
    descent = NewtonDescent(nlp, ONE_PAIR, Settings(), Budget())
    end = descent.from_guess(np.int8([0]), Guess(np.zeros(2), np.empty(0), np.int8([1, 1])))
    assert end.ruled_out.name == "NEIGHBOURS" and end.on_piece.x == approx([1, 0])


def test_the_answer_is_no_worse_than_a_feasible_start():
    """The deep well on one axis is too narrow for a barrier to notice."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.001), pyo.Var(initialize=0)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    well = 9 * pyo.exp(-1e8 * (m.x - 0.001) ** 2)
    m.aim = pyo.Objective(expr=m.x**2 + (m.y - 2) ** 2 - well)
    assert solved(m).termination_condition == "locallyOptimal" and m.aim() == approx(-5, abs=1e-5)


@pytest.mark.parametrize("max_iter", [0, 3])
def test_a_limit_ends_the_run_without_duals(max_iter):
    nlp = qp_on_tape(QP(np.eye(2), [-1, -2], lb=0), np.ones(2))
    result = solve_nlp_with_pairs(nlp, ONE_PAIR, Settings(max_iter=max_iter))
    assert result.status == "iteration_limit" and result.row_duals is None


def test_a_certificate_covers_the_rows_that_became_bounds():
    program = QP(
        np.eye(2), [0, 0], A=[[1, 0], [0, 1], [1, 1]], row_lb=[0, 0, None], row_ub=[9, 9, -1]
    )
    result = solve_nlp_with_pairs(qp_on_tape(program, np.ones(2)), ONE_PAIR, Settings())
    assert result.status == "infeasible" and result.verify() and result.certificate.all()


def test_pairs_that_no_point_meets_are_locally_infeasible():
    nlp = qp_on_tape(QP(np.eye(2), [0, 0], lb=1), np.ones(2))
    assert solve_nlp_with_pairs(nlp, ONE_PAIR, Settings()).status == "locally_infeasible"


def test_a_leader_with_four_cournot_followers():
    """The followers' functions have no value at their start, which is zero."""
    costs, slopes = np.array([9, 7, 5, 3]), np.array([0.22, 0.2, 0.17, 0.13])

    def margins(x, y):
        total = x + sum(y)
        price = (5000 / total) ** (1 / 1.5)
        return [costs[i] + slopes[i] * y[i] - price * (1 - y[i] / total / 1.5) for i in range(4)]

    def loss(x, y):
        return 10 * x + 0.14 * x**1.8 - x * (5000 / (x + sum(y))) ** (1 / 1.5)

    def response(x):
        return fsolve(lambda y: y - np.clip(y - margins(x, y), 0, 25), np.full(4, 20.0))

    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 25)), pyo.Var(range(4))
    y = list(m.y.values())
    m.limits = Complementarity(
        range(4), rule=lambda m, i: complements(pyo.inequality(0, y[i], 25), margins(m.x, y)[i])
    )
    m.loss = pyo.Objective(expr=loss(m.x, y))
    best = minimize_scalar(lambda x: loss(x, response(x)), bounds=(0, 25), options={"xatol": 1e-9})
    assert solved(m).termination_condition == "locallyOptimal" and m.loss() == approx(best.fun)


def test_a_string_is_lengthened_until_it_touches_its_obstacle():
    """A string of length L under unit weight sags by L^2 / 8, and must touch at depth 0.08."""
    m, n = pyo.ConcreteModel(), 50
    m.length, m.u = pyo.Var(bounds=(0.5, 2), initialize=2), pyo.Var(range(n + 1), initialize=0)
    m.u[0].fix(), m.u[n].fix()

    def contact(m, i):
        push = (2 * m.u[i] - m.u[i - 1] - m.u[i + 1]) * n / m.length + m.length / n
        return complements(m.u[i] >= -0.08, push >= 0)

    m.contact = Complementarity(range(1, n), rule=contact)
    m.touch, m.aim = pyo.Constraint(expr=m.u[n // 2] <= -0.08), pyo.Objective(expr=m.length)
    assert solved(m).termination_condition == "locallyOptimal" and m.length() == approx(0.8)


def test_a_large_quadratic_model_can_ask_for_a_local_minimum():
    rng, n = np.random.default_rng(0), 40
    B, q, target = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=n), rng.normal(1, 1, n)
    M, m = B @ B.T + 0.1 * np.eye(n), pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(range(n))
    y = list(m.y.values())
    m.pairs = Complementarity(
        range(n), rule=lambda m, i: complements(y[i] >= 0, M[i] @ y + q[i] + m.x >= 0)
    )
    m.misfit = pyo.Objective(expr=sum((y[i] - target[i]) ** 2 for i in range(n)))
    assert solved(m, method="interior_point").termination_condition == "locallyOptimal"
    misfits = [
        ((bp.solve_lcp(M, q + m.x() + step).x - target) ** 2).sum() for step in (0, -1e-4, 1e-4)
    ]
    assert m.misfit() == approx(misfits[0]) and misfits[0] == min(misfits)

"""Where no convex form exists, other pieces are searched for a better local minimum."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from blockpivot.models import QP
from blockpivot.models.bilevel.pairs import MPCC, Pairs
from blockpivot.solvers.bilevel import exploration
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch import bilevel
from blockpivot.solvers.dispatch.bilevel import solve_qp_with_pairs
from support.markets import best_profit, random_market, typed_conditions

PAIRS = 5


def either_or(seed):
    """Return a problem in which one of each two variables may be used, and its least value.

    The objective has no squares, so its minimum over the unit box is at a corner.
    """
    rng, n = np.random.default_rng(seed), 2 * PAIRS
    P, q = np.triu(rng.normal(size=(n, n)), 1) / 4, -rng.uniform(1, 3, n)
    pairs = Pairs(np.arange(n).reshape(-1, 2), np.ones((PAIRS, 2)), np.zeros((PAIRS, 2)))
    corners = np.reshape(list(product([(0, 0), (0, 1), (1, 0)], repeat=PAIRS)), (-1, n))
    least = ((corners @ P + q) * corners).sum(axis=1).min()
    return MPCC(QP(P + P.T, q, lb=0, ub=1), pairs), least


@pytest.mark.parametrize("seed", range(4))
def test_the_best_piece_is_found_but_not_claimed(seed):
    problem, least = either_or(seed)
    result = solve_qp_with_pairs(problem, Settings())
    assert result.status == "locally_optimal" and result.verify()
    assert result.objective == approx(least) and result.bound == -np.inf
    assert "other pieces were searched" in result.message


def test_an_interruption_keeps_the_best_point(monkeypatch):
    """It comes just after the search of other pieces has found the best one."""
    problem, least = either_or(0)
    run = exploration._Exploration.run

    def from_a_poor_point(search):
        search.best = search._point(search.best.piece, 0 * search.best.x)
        run(search)
        search._budget.interrupt()

    monkeypatch.setattr(exploration._Exploration, "run", from_a_poor_point)
    result = solve_qp_with_pairs(problem, Settings())
    assert result.status == "interrupted" and result.objective == approx(least)


def test_a_market_without_its_linear_form(monkeypatch):
    """Some of the leader's offers may change without any effect at the optimum."""
    monkeypatch.setattr(bilevel, "convex_form", lambda problem: None)
    m = typed_conditions(market := random_market(3, 4, withholds=True))
    assert pyo.SolverFactory("blockpivot").solve(m).solver.termination_condition == "locallyOptimal"
    assert m.profit() == approx(best_profit(market))

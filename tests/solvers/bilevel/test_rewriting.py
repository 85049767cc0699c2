"""A price times a quantity gets a global optimum, however the market is written."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

import blockpivot as bp
from blockpivot.models import LP, QP, Bilevel, Follower
from blockpivot.models.bilevel.pairs import MPCC, Pairs
from blockpivot.solvers.bilevel.rewriting import objective
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.bilevel import solve_qp_with_pairs
from support.markets import best_profit, random_market, typed_conditions, with_submodel

MARKETS = [
    {"buses": 5, "own": 3},
    {"buses": 4, "ties": True},
    {"buses": 5, "ties": True, "withholds": True, "rated": 0.6},
    {"buses": 3, "own": 1, "curved": True, "rated": 0.6},
]
FORMS = [
    ("angles", "one-sided"),
    ("floating", "margins"),
    ("flows", "ranges"),
    ("factors", "products"),
    ("flows", None),
    ("factors", None),
]


def written(market, form, pairs):
    return typed_conditions(market, form, pairs) if pairs else with_submodel(market, form)


def ending(m, **options):
    solver = pyo.SolverFactory("blockpivot").solve(m, options=options).solver
    return str(solver.termination_condition)


@cache
def market_and_truth(number):
    market = random_market(number, **MARKETS[number])
    return market, best_profit(market)


@pytest.mark.parametrize("way", [0, 1, 2])
@pytest.mark.parametrize("number", range(len(MARKETS)))
def test_random_markets_against_scip(number, way):
    form, pairs = FORMS[2 * way + number % 2]
    market, truth = market_and_truth(number)
    m = written(market, form, pairs)
    results = pyo.SolverFactory("blockpivot").solve(m)
    assert results.solver.termination_condition == "optimal"
    assert truth > 1 and m.profit() == approx(truth, rel=1e-6)
    assert results.problem.upper_bound == approx(m.profit(), rel=1e-9)


@pytest.mark.parametrize(("form", "pairs"), [("angles", "margins"), ("flows", "ranges")])
def test_a_large_network_with_few_limits_gets_a_bound(form, pairs):
    """Most of its balances are far from any pair. Only a convex form gives a bound."""
    m = written(random_market(0, 80, own=5, rated=0.1), form, pairs)
    results = pyo.SolverFactory("blockpivot").solve(m, options={"max_iter": 2})
    assert results.solver.termination_condition == "maxIterations"
    assert 0 < results.problem.upper_bound < np.inf


def withholding(demand=226.0, costs=(10, 18, 25, 26, 30, 75), sizes=(104, 109, 86, 43, 47)):
    """We own unit 0 and choose how much of it to offer. The last unit that runs sets the price."""
    m, units = pyo.ConcreteModel(), range(len(costs))
    m.offer, m.price = pyo.Var(bounds=(0, 120)), pyo.Var()
    m.made, m.rent = pyo.Var(units), pyo.Var(units)
    m.balance = pyo.Constraint(expr=sum(m.made.values()) == demand)
    m.runs = Complementarity(
        units, rule=lambda m, i: complements(m.made[i] >= 0, costs[i] + m.rent[i] >= m.price)
    )
    m.full = Complementarity(
        units, rule=lambda m, i: complements(m.rent[i] >= 0, m.made[i] <= [m.offer, *sizes][i])
    )
    m.profit = pyo.Objective(expr=(m.price - 10) * m.made[0], sense=pyo.maximize)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def test_withholding_and_the_duals_of_the_profit_as_written():
    m = withholding()
    assert ending(m) == "optimal"
    assert (m.profit(), m.price.value, m.offer.value) == approx((1800, 25, 120))
    assert m.rc[m.offer] == approx(15) and m.dual[m.balance] == approx(0)
    assert m.dual[m.runs[2]] == approx(-120)  # a cheaper marginal unit lowers the price of all 120


def test_a_pivotal_supplier_has_no_best_price():
    assert ending(withholding(demand=400)) == "unbounded"


@pytest.mark.parametrize("rivals", [1, 3, 60])
def test_a_stackelberg_leader_among_cournot_rivals(rivals):
    """Here no multiples cancel the products, but some make them part of a convex form."""
    m = pyo.ConcreteModel()
    m.ours, m.theirs = pyo.Var(bounds=(0, None)), pyo.Var(range(rivals))
    price = 100 - m.ours - sum(m.theirs.values())
    m.reply = Complementarity(
        range(rivals), rule=lambda m, i: complements(m.theirs[i] >= 0, 10 + m.theirs[i] >= price)
    )
    m.profit = pyo.Objective(expr=(price - 10) * m.ours, sense=pyo.maximize)
    assert ending(m) == "optimal"
    assert (m.ours.value, m.profit()) == approx((45, 45**2 / (rivals + 1)))


def toll_with_pairs(seed):
    """A toll t on the first of three parallel roads, whose flows y share a demand at the cost u.

    The variables are t, y, u and one that is fixed. Rows and variables have units of all sizes.
    """
    rng = np.random.default_rng(seed)
    costs, demand = np.sort(rng.uniform(1, 9, 3)), rng.uniform(1, 5)
    columns, rows = 10.0 ** rng.uniform(-3, 3, 6), 10.0 ** rng.uniform(-3, 3, 4)
    A, P = np.zeros((4, 6)), np.zeros((6, 6))
    A[0, 1:4], A[0, 5], A[1:, 4], A[1, 0], P[0, 1], P[0, 5] = 1, -1, -1, 1, -1, 0.25
    lower = rows * np.append(0, -costs)
    program = QP(
        (P + P.T) * np.outer(columns, columns),
        np.zeros(6),
        A=rows[:, None] * A * columns,
        row_lb=lower,
        row_ub=[0, None, None, None],
        lb=np.array([0, 0, 0, 0, -np.inf, demand]) / columns,
        ub=[*[None] * 5, demand / columns[5]],
    )
    index = np.array([[1, 7], [2, 8], [3, 9]])
    pairs = Pairs(index, np.ones((3, 2)), np.column_stack([np.zeros(3), lower[1:]]))
    return MPCC(program, pairs), -0.75 * demand * (costs[1] - costs[0])


@pytest.mark.parametrize("seed", range(6))
def test_values_and_duals_are_those_of_the_given_objective(seed):
    problem, truth = toll_with_pairs(seed)
    result, p = solve_qp_with_pairs(problem, Settings()), problem.program
    assert result.status == "optimal" and result.verify()
    assert result.objective == approx(truth, rel=1e-9) and result.gap == 0
    terms = abs(p.P) @ abs(result.x) + abs(result.row_duals) @ abs(p.A)
    residual = p.P @ result.x - result.row_duals @ p.A - result.bound_duals
    assert (abs(residual) <= 1e-9 * terms.max()).all()


@pytest.mark.parametrize("error", [1e-3, 1e-10])
def test_multiples_that_are_slightly_wrong_prove_nothing(error, monkeypatch):
    right = objective.promising_multiples
    monkeypatch.setattr(
        objective, "promising_multiples", lambda *a: (each * (1 + error) for each in right(*a))
    )
    assert objective.convex_form(toll_with_pairs(0)[0]) is None


@pytest.mark.parametrize("weight", [1, 1e-9])
def test_a_product_that_cannot_cancel_keeps_the_answer_local(weight):
    m = withholding()
    m.profit.expr += weight * m.offer * m.price
    assert ending(m) == "locallyOptimal"


def test_a_followers_dual_in_arrays():
    """The variables are our bid, our output, the rival's, and the price. 70 must be supplied."""
    bids = np.zeros((4, 4))
    bids[0, 1] = 1
    market = QP(
        bids + bids.T, [0, 0, 30, 0], A=[[0, 1, 1, 0]], row_lb=70, row_ub=70,
        lb=[None, 0, 0, None], ub=[None, 100, 50, None],
    )  # fmt: skip
    revenue = np.zeros((4, 4))
    revenue[1, 3] = 1
    follower = Follower(market, [1, 2], duals={3: 0})
    for cap, best in (60, 1400), (100, 1800):  # undercut the rival, or serve what it leaves
        leader = QP(revenue + revenue.T, [0, -10, 0, 0], lb=0, ub=[None, None, None, cap])
        result = bp.solve(Bilevel(leader, follower, maximize=True))
        assert result.status == "optimal" and result.verify() and result.objective == approx(best)
        assert result.x[3] == approx(result.followers[0].row_duals[0])


@pytest.mark.parametrize(
    ("duals", "words"),
    [({0: 1}, "the row 1"), ({2: 0}, "the variable 2"), ({1: 0}, "no follower"), ([0], "must map")],
)
def test_bad_duals_in_arrays(duals, words):
    with pytest.raises((TypeError, ValueError), match=words):
        Bilevel(LP([1, 1]), Follower(LP([0, 1], A=[[1, 1]], row_lb=0), [1], duals=duals))


def disguised(seed):
    """Return a convex program with pairs, and the same with random vanishing products added."""
    rng, n = np.random.default_rng(seed), 9
    x = np.append(rng.uniform(0, 2, 6) * [1, 0, 0, 1, 1, 0], rng.uniform(0, 2, 3))
    A = rng.normal(size=(3, n)) * (rng.random((3, n)) < 0.4)
    P, q, b = np.diag(rng.random(n) * (seed % 2)), rng.normal(size=n), A @ x
    limits = {"A": A, "row_lb": b, "row_ub": b, "lb": [0] * 8 + [x[8]], "ub": [3] * 8 + [x[8]]}
    W, products = rng.normal(size=(3, n)) * (rng.random((3, n)) < 0.3), np.zeros((n, n))
    products[[0, 2, 4], [1, 3, 5]] = rng.normal(size=3)
    half = products + A.T @ W
    pairs = Pairs(np.arange(6).reshape(3, 2), np.ones((3, 2)), np.zeros((3, 2)))
    return MPCC(QP(P, q, **limits), pairs), MPCC(QP(P + half + half.T, q - b @ W, **limits), pairs)


@pytest.mark.parametrize("seed", range(8))
def test_a_planted_convex_form_is_found(seed):
    plain, hidden = (solve_qp_with_pairs(each, Settings()) for each in disguised(seed))
    assert plain.status == hidden.status == "optimal" and hidden.verify()
    assert hidden.objective == approx(plain.objective, abs=1e-9)

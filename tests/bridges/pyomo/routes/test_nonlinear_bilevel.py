"""Followers that are nonlinear, and convex in their own variables, against closed forms."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from blockpivot.bridges.pyomo import SubModel
from blockpivot.bridges.pyomo.read.curvature import Curvature
from blockpivot.bridges.pyomo.read.slopes import slopes_of
from blockpivot.solvers.bilevel.candidate import RuledOut
from blockpivot.solvers.bilevel.descent import PieceDescent
from blockpivot.solvers.bilevel.nonlinear_followers import NonlinearFollower
from blockpivot.solvers.dispatch import nonlinear_bilevel
from blockpivot.solvers.registry.bilevel_methods import NONLINEAR_PAIRS_METHODS
from blockpivot.solvers.registry.spec import MethodSpec


def with_follower(bounds=(0, 10)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.f = SubModel(fixed=m.x)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m, m.f


def shopper():
    """Spends 12 on our good at the price x and on another at 1: a third of it on ours."""
    m, f = with_follower((1, 10))
    f.ours, f.other = pyo.Var(bounds=(1e-3, None)), pyo.Var(bounds=(1e-3, None))
    f.budget = pyo.Constraint(expr=m.x * f.ours + f.other <= 12)
    f.utility = pyo.Objective(expr=pyo.log(f.ours) + 2 * pyo.log(f.other), sense=pyo.maximize)
    m.profit = pyo.Objective(expr=(m.x - 2) * f.ours - m.x / 2, sense=pyo.maximize)
    return m


def test_a_budget_of_price_times_amount(solve):
    m = shopper()
    m.worth = m.f.dual_of(m.f.budget)
    solve(m, "locallyOptimal")
    assert (m.x.value, m.f.ours.value, m.f.other.value, m.profit()) == approx((4, 1, 8, 0))
    assert m.dual[m.f.budget] == approx(1 / 4) and m.worth.value == approx(1 / 4)
    m.cap = pyo.Constraint(expr=m.x**2 <= 4)
    solve(m, "locallyOptimal")
    assert (m.x.value, m.dual[m.cap]) == approx((2, 1.5 / 4))


@pytest.mark.parametrize(("sense", "y"), [(pyo.minimize, 0), (pyo.maximize, 7**0.5)])
def test_a_convex_quadratic_row(sense, y, solve):
    m, f = with_follower()
    f.y = pyo.Var(bounds=(0, 5))
    f.disc = pyo.Constraint(expr=f.y**2 <= 7)
    f.aim = pyo.Objective(expr=f.y, sense=sense)
    m.gain = pyo.Objective(expr=m.x + f.y, sense=pyo.maximize)
    solve(m, "locallyOptimal")
    assert (m.gain(), m.rc[m.x]) == approx((10 + y, 1))
    assert (m.rc[f.y], m.dual[f.disc]) == approx((0, 0.5 / y) if y else (1, 0))


def capped_buyer(start, weight):
    """The buyer takes min(4, 12 / x), so both limits hold it at x = 3."""
    m, f = with_follower((1, 10))
    m.x.value, f.y = start, pyo.Var(bounds=(0, 4))
    f.budget = pyo.Constraint(expr=m.x * f.y <= 12)
    f.aim = pyo.Objective(expr=f.y, sense=pyo.maximize)
    m.profit = pyo.Objective(expr=(m.x + weight) * f.y, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("start", [1, 3, 8])
@pytest.mark.parametrize(("weight", "price"), [(0.5, 3), (-0.1, 10)])
def test_a_kink_at_which_the_multipliers_are_not_unique(start, weight, price, solve):
    solve(m := capped_buyer(start, weight), "locallyOptimal")
    assert (m.x.value, m.f.y.value) == approx((price, 12 / price))


def test_a_minimum_of_the_conditions_that_is_none_of_the_decisions_is_left(solve, monkeypatch):
    """At x = 3, the price can rise only after the cap's multiplier has passed to the budget."""

    def from_the_start(problem, pairs, settings, budget):
        x = problem.domain.start
        piece = pairs.slacks(np.append(x, problem.rows(x))).argmin(axis=1).astype(np.int8)
        candidate = PieceDescent(problem, pairs, settings, budget).from_piece(piece, x)
        assert candidate.on_piece.objective == approx(-2.9 * 4)
        yield candidate

    monkeypatch.setitem(NONLINEAR_PAIRS_METHODS, "auto", MethodSpec(from_the_start))
    solve(m := capped_buyer(1, -0.1), "locallyOptimal")
    assert m.x.value == approx(10)


def test_terms_that_are_constant_to_the_follower_leave_the_optimum_global(solve):
    m, f = with_follower()
    f.y = pyo.Var(bounds=(0, 2))
    f.aim = pyo.Objective(expr=(f.y - m.x) ** 2 + pyo.tanh(m.x))
    m.aim = pyo.Objective(expr=m.x - 3 * f.y + 1)
    solve(m)
    assert (m.x.value, m.aim()) == approx((2, -3))


def test_a_follower_that_does_better_alone_withdraws_the_status(solve, monkeypatch):
    m, right = shopper(), nonlinear_bilevel.with_any_multipliers

    def wasteful(*arguments):
        for candidate in right(*arguments):
            if candidate.on_piece and candidate.on_piece.x is not None:
                candidate.on_piece.x[:3] *= 0.999
            yield candidate

    monkeypatch.setattr(nonlinear_bilevel, "with_any_multipliers", wasteful)
    results = pyo.SolverFactory("blockpivot").solve(m, load_solutions=False)
    assert "SubModel 'f' was not confirmed" in results.solver.termination_message
    assert not pyo.check_optimal_termination(results)
    assert results.problem.lower_bound == -np.inf


def taxed_consumer(income, exponent, weight=1):
    """The least tax on one of two goods that raises a tenth of a CES consumer's income."""
    m, f = with_follower((0, 5))
    f.taxed, f.other = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    f.budget = pyo.Constraint(expr=(1 + m.x) * f.taxed + f.other == income)
    utility = weight * (f.taxed**exponent + f.other**exponent) / exponent
    f.utility = pyo.Objective(expr=utility, sense=pyo.maximize)
    m.revenue = pyo.Constraint(expr=m.x * f.taxed >= income / 10)
    m.tax = pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize(("income", "weight"), [(1e-3, 1), (1e3, 1), (5e4, 1), (10, 1e12)])
@pytest.mark.parametrize(("exponent", "tax"), [(-1, 19 / 81), (-3, 0.2280782869)])
def test_the_size_of_a_followers_slopes_does_not_matter(income, weight, exponent, tax, solve):
    m = taxed_consumer(income, exponent, weight)
    m.worth = m.f.dual_of(m.f.budget)
    solve(m, "locallyOptimal")
    assert m.x.value == approx(tax)
    marginal = weight * m.f.other.value ** (exponent - 1)
    assert (m.dual[m.f.budget] / marginal, m.worth.value / marginal) == approx((1, 1))


@pytest.mark.parametrize("most", [3, 12, 30, 100])
def test_a_stopped_run_bounds_nothing_by_a_point_that_is_no_response(most, monkeypatch):
    """Left unscaled, this follower's conditions nearly hold at any point, and the run stalls."""
    monkeypatch.setattr(NonlinearFollower, "unit_of_slopes", lambda *_: 1.0)
    m = taxed_consumer(5e4, -1)
    results = pyo.SolverFactory("blockpivot").solve(m, options={"max_iter": most})
    assert results.solver.termination_condition == "maxIterations"
    assert results.problem.upper_bound >= 19 / 81 - 1e-6
    if m.f.taxed.value is not None and results.problem.upper_bound == np.inf:
        assert "SubModel 'f' was not confirmed" in results.solver.termination_message


def test_a_stopped_run_reports_a_point_whose_followers_are_confirmed(monkeypatch):
    def stopped_at_the_end(candidates, problem, pairs, primal, settings, budget):
        for candidate in candidates:
            while candidate.on_piece and not budget.spend():
                pass
            yield replace(candidate, ruled_out=RuledOut.NONE)

    monkeypatch.setattr(nonlinear_bilevel, "with_any_multipliers", stopped_at_the_end)
    solver = pyo.SolverFactory("blockpivot")
    results = solver.solve(taxed_consumer(10, -1), options={"max_iter": 1000})
    assert results.solver.termination_condition == "maxIterations"
    assert results.problem.upper_bound == approx(19 / 81)


def test_a_bound_that_a_row_implies_gets_no_multiplier(solve, monkeypatch):
    """Two roads, of which the slow one stays empty. Its flow's bound follows from its path's."""
    m, f = with_follower((0, 3))
    f.path, f.flow = (pyo.Var(range(2), bounds=(0, None)) for _ in range(2))
    f.link = pyo.Constraint(range(2), rule=lambda f, k: f.flow[k] == f.path[k])
    f.demand = pyo.Constraint(expr=f.path[0] + f.path[1] == 2)
    f.aim = pyo.Objective(expr=f.flow[0] + f.flow[0] ** 2 / (2 + 2 * m.x) + 9 * f.flow[1])
    m.cost = pyo.Objective(expr=f.flow[0] ** 2 / (1 + m.x) + 9 * f.flow[1] + m.x)
    counts, right = [], nonlinear_bilevel.with_any_multipliers

    def counting(candidates, problem, pairs, *rest):
        counts.append(len(pairs))
        return right(candidates, problem, pairs, *rest)

    monkeypatch.setattr(nonlinear_bilevel, "with_any_multipliers", counting)
    solve(m, "locallyOptimal")
    assert (m.x.value, f.flow[1].value, m.cost()) == approx((1, 0, 3))
    assert counts == [2]  # of each two bounds that imply each other, one stays


def test_limits(solve):
    solve(shopper(), "maxTimeLimit", timelimit=0, load_solutions=False)
    solve(shopper(), "maxIterations", options={"max_iter": 1}, load_solutions=False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f: f.budget.set_value(f.ours * f.other <= 1), "'f.budget' .* to be convex"),
        (lambda f: f.budget.set_value(f.ours**2 + f.other == 1), "'f.budget' .* to be linear"),
        (lambda f: f.utility.set_sense(pyo.minimize), "objective of SubModel 'f' .* be convex"),
    ],
)
def test_refusals(change, words, refuses):
    m = shopper()
    change(m.f)
    refuses(m, words)


# y and z are the follower's, and w is too but has either sign. So has the leader's s, but not p.
SHAPES = {
    "linear": ["p * y + s * z / p", "sin(s) * (y - w) + s**3", "(p * (y + z) - w) * s"],
    "convex": [
        "y**2 - y * z + z**2 + exp(w**2 + s)", "p * (y**2 + y * w + w**2)", "(w - s) ** 4",
        "p / y", "y**3", "y * log(y)", "y * (1 + 0.15 * (y / p) ** 4)", "1 / (y * z)", "2**w",
        "-sqrt(y * p)", "cosh(w - s)", "(y + z) ** 1.5", "s**2 * w**2", "1 / sqrt(y + z)",
    ],
    "concave": ["log(y + p * z)", "y**0.3 * z**0.7", "-p * exp(w)", "log10(y)", "sqrt(y * z)"],
    "neither": [
        "y * z", "s * y**2", "w**3", "1 / w", "y**0.6 * z**0.6", "sin(y)", "abs(w)", "y / z",
        "log(1 + w**2)", "exp(-(w**2))", "y * z * p", "y**z", "(y**2 - 1) ** 2", "w * log(y)",
    ],
}  # fmt: skip


@pytest.mark.parametrize(("shape", "text"), [(k, text) for k in SHAPES for text in SHAPES[k]])
def test_curvature_and_slopes(shape, text):
    m = pyo.ConcreteModel()
    m.y, m.z, m.p = (pyo.Var(bounds=(0.1, None), initialize=v) for v in (0.7, 1.9, 1.3))
    m.w, m.s = pyo.Var(initialize=-0.4), pyo.Var(initialize=0.6)
    names = {**vars(pyo), "abs": abs, **{name: m.component(name) for name in "yzpws"}}
    expression, own = eval(text, names), {id(v): v for v in (m.y, m.z, m.w)}
    curvature = Curvature(own.values())
    assert curvature.is_convex(expression) == (shape in ("linear", "convex"))
    assert curvature.is_convex(expression, -1) == (shape in ("linear", "concave"))
    if shape != "neither":
        for key, slope in slopes_of(expression, own).items():
            ends, middle = [], own[key].value
            for own[key].value in middle + np.array([1e-6, -1e-6, 0]):
                ends.append(pyo.value(expression))
            assert pyo.value(slope) == approx((ends[0] - ends[1]) / 2e-6, rel=1e-6)

"""Bounded QPs, LPs and least squares: values, multipliers and statuses."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import lsq_linear

SENSES = pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])


@SENSES
def test_duals_reduced_costs_and_slacks(model, solve, sense):
    m = model
    m.z.setlb(1)
    m.cost = pyo.Objective(expr=sense * ((m.x - 5) ** 2 + 3 * m.y + m.z**2), sense=sense)
    m.cap = pyo.Constraint(expr=2 * m.x + 1 <= 5)
    m.looser_cap = pyo.Constraint(expr=m.x <= 3)
    m.band = pyo.Constraint(expr=pyo.inequality(-8, -2 * m.y, 4))
    solve(m)
    assert (m.x.value, m.y.value, m.z.value) == (2, -2, 1)
    assert [sense * m.dual[c] for c in (m.cap, m.looser_cap, m.band)] == [-3, 0, -1.5]
    assert [sense * m.rc[v] for v in (m.x, m.y, m.z)] == [0, 0, 2]
    assert [m.slack[c] for c in (m.cap, m.looser_cap, m.band)] == [0, 1, 0]
    assert m.slack[m.looser_cap] == m.looser_cap.slack()


@pytest.mark.parametrize(
    ("relation", "dual"),
    [
        (lambda m: m.x == 1, 2),
        (lambda m: m.x == -1, -2),
        (lambda m: m.x >= m.y, -2),
        (lambda m: m.y <= m.x, -2),
        (lambda m: m.x - m.y >= 0, 2),
        (lambda m: m.y == m.x, -2),
    ],
)
def test_dual_has_the_sign_of_the_constraint_as_pyomo_stores_it(model, solve, relation, dual):
    model.y.fix(1)
    model.cost = pyo.Objective(expr=model.x**2)
    model.row = pyo.Constraint(expr=relation(model))
    solve(model)
    assert model.dual[model.row] == dual


def test_constraint_that_repeats_a_bound_gets_the_multiplier_once(model, solve):
    m = model
    m.x.domain = pyo.NonNegativeReals
    m.cost = pyo.Objective(expr=4 * m.x)
    m.floor = pyo.Constraint([1, 2], rule=lambda m, _: m.x >= 0)
    solve(m)
    assert (m.dual[m.floor[1]], m.dual[m.floor[2]], m.rc[m.x]) == (4, 0, 0)


def test_bounds_that_cross_by_rounding_meet(model, solve):
    model.x.setlb(3)
    model.cap = pyo.Constraint(expr=0.1 * model.x <= 0.3)
    model.cost = pyo.Objective(expr=-model.x)
    solve(model)
    assert model.x.value == 3


def random_qp(rng, sense, n=5):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(-1, 1))
    m.limit = pyo.Param(range(n), initialize=rng.uniform(0, 1, n).tolist(), mutable=True)
    m.row = pyo.Constraint(range(n), rule=lambda m, i: (-2) ** i / 4 * m.x[i] <= m.limit[i])
    factor, q = rng.normal(size=(n, n)), 5 * rng.normal(size=n)
    P = factor @ factor.T + np.eye(n)
    terms = sum(P[i, j] * m.x[i] * m.x[j] / 2 for i in range(n) for j in range(n))
    m.cost = pyo.Objective(expr=sense * (terms + sum(q[i] * m.x[i] for i in m.x) + 7), sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@SENSES
@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_highs(seed, sense, solve):
    ours, theirs = (random_qp(np.random.default_rng(seed), sense) for _ in range(2))
    solve(ours)
    pyo.SolverFactory("highs").solve(theirs, timelimit=10)
    for i in ours.x:
        assert ours.x[i].value == approx(theirs.x[i].value, abs=1e-5)
        assert ours.rc[ours.x[i]] == approx(theirs.rc[theirs.x[i]], abs=1e-4)
        assert ours.dual[ours.row[i]] == approx(theirs.dual[theirs.row[i]], abs=1e-4)


@SENSES
@pytest.mark.parametrize("seed", range(3))
def test_duals_are_derivatives_of_the_optimum(seed, sense, solve):
    m, step = random_qp(np.random.default_rng(seed), sense), 1e-6
    for i in m.x:
        solve(m)
        optimum, dual = m.cost(), m.dual[m.row[i]]
        m.limit[i] = m.limit[i].value + step
        solve(m)
        assert (m.cost() - optimum) / step == approx(dual, abs=1e-3)


@SENSES
@pytest.mark.parametrize("seed", range(6))
def test_weighted_least_squares(seed, sense, solve, capsys):
    rng = np.random.default_rng(seed)
    C, d, weights = rng.normal(size=(8, 4)), 3 * rng.normal(size=8), rng.uniform(0.1, 9, 8)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.misfit = pyo.Expression(range(8), rule=lambda m, i: sum(C[i, j] * m.x[j] for j in m.x) - d[i])
    squares = sum(weights[i] * m.misfit[i] ** 2 for i in range(8))
    m.cost = pyo.Objective(expr=sense * (squares + m.x[0] * m.x[0] + 1) / 4, sense=sense)
    solve(m, tee=True)
    assert "LeastSquares" in capsys.readouterr().out

    roots = np.sqrt(weights)
    C, d = np.vstack([roots[:, None] * C, np.eye(4)[0]]), np.r_[roots * d, 0]
    x = lsq_linear(C, d, (0, 1), method="bvls", tol=1e-14).x
    assert [v.value for v in m.x.values()] == approx(x, abs=1e-9)
    assert [m.rc[v] for v in m.x.values()] == approx(sense * C.T @ (C @ x - d) / 2, abs=1e-8)


def test_objective_value_of_a_close_fit_is_not_lost_to_cancellation(model):
    m = model
    m.y.setub(0)
    m.cost = pyo.Objective(expr=(m.x + m.y - 1e8) ** 2 + (m.y - 1e-3) ** 2)
    results = pyo.SolverFactory("blockpivot").solve(m)
    assert results.problem.upper_bound == approx(1e-6)


def test_nonconvex_objective_is_only_locally_optimal(model, solve):
    model.x.bounds = (-1, 2)
    model.cost = pyo.Objective(expr=(model.x - 0.1) ** 2, sense=pyo.maximize)
    solve(model, "locallyOptimal")
    assert model.x.value in (-1, 2)


@SENSES
def test_unbounded_objective_names_the_direction(model, solve, sense):
    model.cost = pyo.Objective(expr=sense * (model.x**2 - model.y), sense=sense)
    assert "'cost' improves without limit along 'y'." in solve(model, "unbounded")
    assert model.x.value is None


def test_crossed_bounds_name_their_sources(model, solve):
    model.x.setub(1)
    model.floor = pyo.Constraint(expr=2 * model.x >= 4)
    model.cost = pyo.Objective(expr=model.x)
    assert "at least 2 (by 'floor') and at most 1 (by 'x')" in solve(model, "infeasible")


@pytest.mark.parametrize("relation", [lambda m: m.y >= 2, lambda m: pyo.Constraint.Infeasible])
def test_false_constant_constraint(model, solve, relation):
    model.y.fix(1)
    model.row = pyo.Constraint(rule=relation)
    model.cost = pyo.Objective(expr=model.x**2)
    assert "'row'" in solve(model, "infeasible")


def test_variable_fixed_outside_its_bounds(model, solve):
    model.y.fix(3)
    model.y.setub(2)
    model.cost = pyo.Objective(expr=(model.x - pyo.exp(model.y)) ** 2)
    assert "'y'" in solve(model, "infeasible")


def test_variable_outside_the_objective_gets_a_feasible_value(model, solve):
    model.cost = pyo.Objective(expr=(model.x - model.z) ** 2 + (model.z - 1) ** 2)
    model.floor = pyo.Constraint(expr=model.y >= 2)
    solve(model)
    assert (model.x.value, model.z.value) == approx((1, 1))
    assert model.y.value >= 2 and model.dual[model.floor] == 0


def test_models_with_nothing_to_optimise(model, solve):
    solve(model)
    model.floor = pyo.Constraint(expr=model.y >= 2)
    model.always = pyo.Constraint(expr=pyo.Constraint.Feasible)
    solve(model)
    assert model.y.value == 2 and model.dual[model.floor] == 0


@pytest.mark.parametrize("n", [3, 150])
def test_a_nonconvex_quadratic_is_followed_from_the_values(n):
    """Each pair has a minimum at either end, and the values are near the lower one."""
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(range(n), bounds=(-1, 3), initialize=start) for start in (2.5, 2.5))
    m.same = pyo.Constraint(range(n), rule=lambda m, i: m.x[i] == m.y[i])
    m.cost = pyo.Objective(expr=sum(1.5 * m.x[i] - m.x[i] * m.y[i] for i in range(n)))
    results = pyo.SolverFactory("blockpivot").solve(m)
    assert pyo.check_optimal_termination(results) and m.cost() == approx(-4.5 * n)

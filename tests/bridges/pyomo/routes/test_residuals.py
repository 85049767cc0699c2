"""A heavy square does not round the other costs away, even where presolve substitutes it."""

from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest

from blockpivot.solvers.reductions.presolve import chain

N, WIDTH = 6, 10


def penalised(seed, weight, origin, with_row):
    """Return min c'x + weight * (sum(x) - demand)**2 on a box, and its exact optimal value."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    costs, demand = rng.uniform(1, 9, N).tolist(), int(rng.integers(1, 4)) * WIDTH + 3.5
    m.x = pyo.Var(range(N), bounds=(origin, origin + WIDTH))
    x = [each - origin for each in m.x.values()]
    m.cost = pyo.Objective(expr=np.dot(costs, x) + weight * (sum(x) - demand) ** 2)
    if with_row:
        m.loose = pyo.Constraint(expr=x[0] + 2 * x[1] <= 99)

    # The cheapest variables fill up, and the next stops where its cost balances the penalty.
    ordered, (full, rest) = sorted(map(Fraction, costs)), divmod(Fraction(demand), WIDTH)
    marginal = ordered[full]
    return m, WIDTH * sum(ordered[:full]) + marginal * rest - marginal**2 / (4 * Fraction(weight))


@pytest.mark.parametrize("with_row", [False, True])
@pytest.mark.parametrize(("weight", "origin"), [(1e12, 0.0), (1e12, 1e3), (1e8, 1e6)])
def test_the_costs_beside_a_heavy_square_are_kept(weight, origin, with_row):
    m, best = penalised(0, weight, origin, with_row)
    results = pyo.SolverFactory("blockpivot").solve(m, timelimit=20)
    assert pyo.check_optimal_termination(results), results.solver.message
    assert results.problem.upper_bound == pytest.approx(float(best), rel=1e-9)


@pytest.mark.usefixtures("always_presolve")
def test_a_model_with_rows_is_presolved_once(monkeypatch):
    presolve, problems = chain.presolve, []
    monkeypatch.setattr(
        chain, "presolve", lambda p, *rest: problems.append(p) or presolve(p, *rest)
    )
    m, best = penalised(0, 10.0, 0.0, with_row=True)
    results = pyo.SolverFactory("blockpivot").solve(m, timelimit=20)
    assert results.problem.upper_bound == pytest.approx(float(best), rel=1e-9)
    assert len(problems) == 1

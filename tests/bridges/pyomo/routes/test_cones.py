"""Constraints that are second-order cones, and those that only look so."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate
from pytest import approx

from blockpivot.bridges.pyomo.routes import cones
from blockpivot.models.status import Status

sqrt = pyo.sqrt
CONVEX = {
    "ball": lambda x, y, z, t: x**2 + 2 * (y - 1) * (y - 1) + z * z <= 4,
    "reversed": lambda x, y, z, t: 3 - (x + y) ** 2 / 2 - 3 * (z**2 + x**2) >= 0,
    "paraboloid": lambda x, y, z, t: x**2 + y**2 - 2 * x <= z + 1,
    "form": lambda x, y, z, t: 2 * x**2 - x * y + y * (y + z) + z**2 - t <= 1,
    "singular form": lambda x, y, z, t: x**2 - 2 * x * y + y**2 + z**2 <= 0.25,
    "norm": lambda x, y, z, t: 2 * sqrt(x**2 + (y - z) ** 2 + 1) <= t + z,
    "expanded norm": lambda x, y, z, t: t - (x**2 - 2 * x + 2 + y**2 + x * y) ** 0.5 >= 0,
    "norms": lambda x, y, z, t: sqrt(x**2 + y**2) + 3 * sqrt(y**2 + z**2) + abs(t) <= 6,
    "norm and square": lambda x, y, z, t: sqrt(x**2 + y**2) + z**2 <= t,
    "cone": lambda x, y, z, t: x**2 + y**2 + z**2 <= 4 * t**2,
    "cone of a form": lambda x, y, z, t: (2 * t + 1) ** 2 >= x**2 + x * y + y**2 + 1,
    "rotated": lambda x, y, z, t: x**2 + y**2 <= 0.5 * t * (z + 10),
    "rotated, negative": lambda x, y, z, t: x**2 + y**2 <= (-t) * (z - 10) / 9,
    "sign from a row": lambda x, y, z, t: x**2 + y**2 <= (t + z) ** 2,
    "hyperbola": lambda x, y, z, t: t * (1 - x) >= 2,
}
OTHERS = {
    "outside a ball": lambda x, y, z, t: x**2 + y**2 >= 30,
    "sphere": lambda x, y, z, t: x**2 + y**2 == 1,
    "shell": lambda x, y, z, t: pyo.inequality(1, x**2 + y**2, 4),
    "indefinite": lambda x, y, z, t: x**2 + y**2 - 2.001 * x * y <= 1,
    "double cone": lambda x, y, z, t: x**2 + y**2 <= z**2,
    "one sheet": lambda x, y, z, t: x**2 + y**2 <= t**2 + 1,
    "one sign": lambda x, y, z, t: x**2 <= t * z,
    "under a hyperbola": lambda x, y, z, t: t * (z + 10) <= 1,
    "concave root": lambda x, y, z, t: sqrt(x**2 + t + 1) <= 2,
    "difference": lambda x, y, z, t: sqrt(x**2 + 1) - sqrt(y**2 + 1) <= 0.1,
    "quartic": lambda x, y, z, t: (x**2 + y) ** 2 <= 1,
}


def with_constraint(m, rule, sense=1):
    m.t = pyo.Var(bounds=(0, None), initialize=1)
    m.z.bounds, m.x.value, m.y.value, m.z.value = (-10, 10), 0.3, 0.2, 0.5
    cost = (m.x - 4) ** 2 + (m.y + 3) ** 2 + (m.z - 1) ** 2 + 2 * (m.t - 0.5) ** 2
    m.aim = pyo.Objective(expr=sense * cost, sense=sense)
    m.row, m.limit = pyo.Constraint(expr=m.t + m.z >= 0), pyo.Constraint(expr=rule(*own(m)))
    return m


def own(m):
    return [m.x, m.y, m.z, m.t]


@pytest.mark.parametrize(("name", "sense"), [*zip(CONVEX, cycle([1, -1]))])
def test_a_cone_ends_optimal_with_the_duals_of_its_constraint(model, solve, name, sense):
    """The conditions of optimality are checked by Pyomo's derivatives of the model as typed."""
    m = with_constraint(model, CONVEX[name], sense)
    assert "only local" not in solve(m)
    left = np.array(differentiate(m.aim.expr, wrt_list=own(m)))
    for row in m.row, m.limit:
        left = left - m.dual[row] * np.array(differentiate(row.body, wrt_list=own(m)))
    assert left == approx([m.rc[v] for v in own(m)], abs=1e-8)
    assert m.slack[m.limit] == approx(0, abs=1e-10)
    assert sense * m.dual[m.limit] * (1 if m.limit.has_lb() else -1) > 0.01


@pytest.mark.parametrize("name", OTHERS)
def test_what_is_not_convex_gets_no_global_status(model, solve, name):
    solve(with_constraint(model, OTHERS[name]), "locallyOptimal")


def test_a_nonconvex_objective_or_a_named_method_keeps_the_nonlinear_route(model, solve):
    m = with_constraint(model, CONVEX["ball"])
    solve(m, "locallyOptimal", options={"method": "interior_point"})
    m.aim.expr -= 2 * m.x**2
    solve(m, "locallyOptimal")


def test_norms_in_the_objective_reach_their_kink(model, solve):
    """The Fermat point of a triangle with an angle above 120 degrees is that corner."""
    m, corners = model, [(0, 0), (5, 1), (-5, 1)]
    m.aim = pyo.Objective(expr=7 + sum(sqrt((m.x - a) ** 2 + (m.y - b) ** 2) for a, b in corners))
    solve(m)
    assert (m.x(), m.y(), m.aim()) == approx((0, 0, 7 + 2 * 26**0.5), abs=1e-12)


def test_a_large_sparse_form(solve):
    m, n = pyo.ConcreteModel(), 150
    m.x = pyo.Var(range(n))
    energy = sum(m.x[k] ** 2 + m.x[k + 1] ** 2 - 2 * m.x[k] * m.x[k + 1] for k in range(n - 1))
    m.limit, m.end = pyo.Constraint(expr=energy <= 1), pyo.Constraint(expr=m.x[0] == 0)
    m.aim = pyo.Objective(expr=m.x[n - 1], sense=pyo.maximize)
    solve(m)
    assert m.aim() == approx((n - 1) ** 0.5, rel=1e-9)


@pytest.mark.parametrize("size", [1e-5, 1, 1e5])
def test_a_square_far_from_one_keeps_its_digits(model, solve, size):
    m = model
    m.aim = pyo.Objective(expr=m.z - 2 * size * (3 * m.x + 4 * m.y))
    m.limit = pyo.Constraint(expr=m.x**2 + m.y**2 <= m.z)
    solve(m)
    assert (m.x() / size, m.z() / size**2, m.dual[m.limit]) == approx((3, 25, -1), rel=1e-7)


def test_new_data_are_read_again(model):
    m, solver = model, pyo.SolverFactory("blockpivot")
    m.a = pyo.Param(mutable=True, initialize=1)
    m.aim, m.y.bounds = pyo.Objective(expr=m.x + m.y), (-1, 1)
    m.limit = pyo.Constraint(expr=m.x**2 + m.a * m.y**2 <= 1)
    for m.a.value, ending, value in (1, "optimal", 2), (3, "optimal", 4 / 3), (-3, "locally", 9):
        assert str(solver.solve(m).solver.termination_condition).startswith(ending)
        assert m.aim() ** 2 == approx(value)


def test_a_conflict_a_ray_and_an_apex_are_named(model, solve):
    m = model
    m.z.setlb(0)
    m.aim, m.cone = pyo.Objective(expr=-m.z), pyo.Constraint(expr=m.x**2 + m.y**2 <= m.z**2)
    assert "'z'" in solve(m, "unbounded", load_solutions=False)
    m.aim.expr = 2 * m.z + m.x
    assert "Both sides of 'cone' vanish" in solve(m)
    m.wide = pyo.Constraint(expr=m.y**2 <= 50)
    m.far = pyo.Constraint(expr=m.x + m.y >= 2 * m.z + 1)
    said = solve(m, "infeasible", load_solutions=False)
    assert "'cone'" in said and "'far'" in said and "'wide'" not in said


def test_the_nonlinear_route_follows_a_failure(model, solve, monkeypatch):
    real = cones.solve_cones
    monkeypatch.setattr(cones, "solve_cones", lambda *a: replace(real(*a), status=Status.FAILED))
    m = with_constraint(model, CONVEX["paraboloid"])
    solve(m, "locallyOptimal")
    assert m.slack[m.limit] == approx(0, abs=1e-8)

"""A nonlinear model with pairs that has no solution ends soon, and names what is in the way."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import blockpivot.bridges.pyomo  # noqa: F401


def ending(m, max_iter):
    solver = pyo.SolverFactory("blockpivot")
    return solver.solve(m, options={"max_iter": max_iter}).solver.termination_message


@pytest.mark.parametrize("as_product", [False, True])
def test_a_bar_too_thin_to_spare_its_stop(as_product):
    m = pyo.ConcreteModel()
    m.area = pyo.Var(bounds=(1e-5, 3e-4), initialize=2e-4)  # it would take 5.7e-4
    m.u, m.reaction = pyo.Var(bounds=(None, 1e-3), initialize=0), pyo.Var(bounds=(0, 4e4))
    m.balance = pyo.Constraint(expr=105e9 * m.area * m.u + m.reaction == 1e5)
    if as_product:
        m.contact = pyo.Constraint(expr=m.reaction * (1e-3 - m.u) == 0)
    else:
        m.contact = Complementarity(expr=complements(m.reaction >= 0, m.u <= 1e-3))
    m.mass = pyo.Objective(expr=15700 * m.area)
    assert "It breaks 'balance'" in ending(m, 1000)


def test_a_pair_that_the_bounds_keep_open():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(1, 2))
    m.either = Complementarity(expr=complements(m.x >= 0, m.y**3 >= 0))
    m.cost = pyo.Objective(expr=m.x + m.y)
    assert "It breaks 'either'" in ending(m, 1000)


def test_restarts_are_dropped_at_a_bound_that_has_blocked_another():
    m = pyo.ConcreteModel()
    m.output = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.profit = Complementarity(expr=complements(m.output >= 0, m.output**3 >= 5))
    assert "The bounds of 'output' keep the best point from solving 'profit'" in ending(m, 200)

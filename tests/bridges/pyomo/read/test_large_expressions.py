"""No expression is too deep or too long for the stack."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity
from pytest import approx

from blockpivot.bridges.pyomo import sensitivity

# This leaves a level as little room as 20,000 levels have on the usual stack of 8 MB, so recursion
# in a kernel overflows it. The depth is also beyond Python's limit on recursion.
DEPTH, STACK_BYTES = 2500, 2**20


def on_a_small_stack(test):
    @wraps(test)
    def run(**arguments):
        usual = threading.stack_size(STACK_BYTES)
        try:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(test, **arguments).result()
        finally:
            threading.stack_size(usual)

    return run


def nested(start, step):
    for _ in range(DEPTH):
        start = step(start)
    return start


def named(m, start):
    m.chain = pyo.Expression(range(DEPTH))
    for link in m.chain.values():
        link.set_value(start)
        start = link
    return start


# Each of these equals x.
FORMS = {
    "signs": lambda m: nested(m.x + m.zero, lambda e: -(e + m.zero)),
    "Params": lambda m: nested(m.x, lambda e: m.one * (e + m.zero)),
    "data": lambda m: m.x * nested(m.one, lambda e: -(e * m.one)),
    "quotients": lambda m: nested(m.x + m.zero, lambda e: e / m.one),
    "fixed factor": lambda m: nested(m.k, lambda e: m.k * (e + m.zero)) * m.x,
    "names": lambda m: named(m, m.x + m.zero),
    "long sum": lambda m: sum((m.x + m.zero) / (3 * DEPTH) for _ in range(3 * DEPTH)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("place", ["row", "pair", "square", "nonlinear"])
@on_a_small_stack
def test_deep_expressions(form, place):
    m = pyo.ConcreteModel()
    m.x, m.k = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.k.fix()
    m.zero, m.one = (pyo.Param(initialize=value, mutable=True) for value in (0.0, 1.0))
    x = FORMS[form](m)
    if place == "row":
        m.row, m.cost = pyo.Constraint(expr=x >= 2), pyo.Objective(expr=m.x)
    elif place == "pair":
        m.pair = Complementarity(expr=(m.x >= 0, x >= 2))
    else:
        m.cost = pyo.Objective(expr=(x - 2) ** 2 if place == "square" else pyo.cosh(x - 2))
    solver = pyo.SolverFactory("blockpivot")
    for _ in range(2):
        solver.solve(m)
        assert m.x.value == approx(2)
    if place == "row" and form == "signs":
        assert sensitivity(m).solution.values[m.x] == approx(2)


@on_a_small_stack
def test_a_deep_bound():
    m = pyo.ConcreteModel()
    m.one = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var(bounds=(nested(m.one, lambda e: -(e * m.one)), None))
    m.cost = pyo.Objective(expr=m.x)
    pyo.SolverFactory("blockpivot").solve(m)
    assert m.x.value == 1


def test_shared_parts_are_walked_once():
    """As a tree, this has 2**400 nodes."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.3, bounds=(0, 1))
    tower = m.x
    for _ in range(400):
        tower = pyo.sqrt(tower * tower)
    m.row, m.cost = pyo.Constraint(expr=tower * m.x >= 0.25), pyo.Objective(expr=m.x)
    pyo.SolverFactory("blockpivot").solve(m)
    assert m.x.value == approx(0.5)

"""Networks, variables with equal bounds, and bounds that stand in the way of a pair."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx
from scipy.sparse.csgraph import shortest_path

from blockpivot.solvers.nonlinear.mcp import josephy
from support.networks import Roads, gas_market, traffic, world_economy

FEW_STEPS = {"max_iter": 40}


def worst_miss(m):
    """Evaluate each equality, and each pair of two inequalities, by Pyomo."""

    def slack(relation):
        return pyo.value(relation.args[1] - relation.args[0])

    pairs = [min(map(slack, pair._args)) for pair in m.component_data_objects(Complementarity)]
    return max(map(abs, pairs + [slack(c.expr) for c in m.component_data_objects(pyo.Constraint)]))


@pytest.mark.parametrize("vehicles", [1.0, 1e4])
def test_all_traffic_takes_quickest_routes(solve, vehicles):
    roads = Roads.on_grid(3, 3, vehicles=vehicles)
    solve(m := traffic(roads), options=FEW_STEPS)
    delays = np.zeros((9, 9))
    for link, total in m.total.items():
        delays[link] = roads.delay(link, total.value)
    spent = sum(delays[link] * total.value for link, total in m.total.items())
    assert spent == approx((shortest_path(delays) * roads.trips).sum(), rel=1e-12)
    assert worst_miss(m) <= 1e-9 * vehicles


def test_a_gas_market_clears(solve):
    solve(m := gas_market(2, 2, firms=3, seasons=2), options=FEW_STEPS)
    assert worst_miss(m) <= 1e-9


def test_a_general_equilibrium_obeys_the_law_of_walras(solve):
    solve(m := world_economy(2, 2, goods=6), options=FEW_STEPS)
    assert worst_miss(m) <= 1e-9 and pyo.value(m.idle_labour) == approx(0, abs=1e-9)


@pytest.mark.parametrize("with_end_pairs", [False, True])
@pytest.mark.parametrize("power", [1, 3])
def test_equal_bounds_fix_the_ends_of_a_string(solve, power, with_end_pairs):
    """u**power is a parabola from 1 to 8."""
    m = pyo.ConcreteModel()
    ends = {0: 1, 10: 8 ** (1 / power)}
    m.u = pyo.Var(range(11), bounds=lambda m, i: (ends.get(i, 0), ends.get(i)), initialize=ends)

    @m.Complementarity(range(1, 10))
    def string(m, i):
        left, middle, right = (m.u[k] ** power for k in (i - 1, i, i + 1))
        return complements(m.u[i] >= 0.5, 2 * middle - left - right >= 0.01)

    if with_end_pairs:
        m.end = Complementarity(expr=complements(m.u[0] >= 1, m.u[1] >= 0))
    solve(m)
    assert m.u[5].value ** power == approx(4.625) and m.u[10].value == ends[10]


@pytest.mark.parametrize("power", [1, 3])
def test_the_pair_of_a_variable_with_equal_bounds_still_holds(model, solve, power):
    model.x.bounds = 2, 2
    model.own = Complementarity(expr=complements(model.x >= 0, model.x >= 1))
    model.other = Complementarity(expr=complements(model.y >= 0, model.y**power >= model.x))
    assert "'own'" in solve(model, "infeasible")


def test_equal_bounds_may_pick_one_of_many_solutions(model, solve):
    model.x.bounds = 2, 2
    model.ratio = pyo.Constraint(expr=model.y == 3 * model.x)
    model.again = pyo.Constraint(expr=2 * model.y == 6 * model.x)
    model.pair = Complementarity(expr=complements(model.z >= 0, model.z >= model.y))
    solve(model)
    assert model.z.value == approx(6)


def test_a_bound_that_blocks_a_nonlinear_pair_is_named_with_it(model, solve, monkeypatch):
    monkeypatch.setattr(josephy, "_RESTARTS", 0)  # they would only take long to fail
    model.x.bounds, model.y.bounds = (0, 1), (0, 10)
    model.profit = Complementarity(expr=complements(model.x >= 0, model.x**3 >= 5))
    model.other = Complementarity(expr=complements(model.y >= 0, model.y**3 >= model.x + 1))
    message = solve(model, "error")
    assert "bounds of 'x' keep" in message and "solving 'profit'." in message

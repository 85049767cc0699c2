"""The direct, Pyomo and CVXPY routes to a collapse load, and load-factor models in general."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

import blockpivot as bp
from blockpivot.bridges.cvxpy import energy_model, limit_model
from blockpivot.bridges.pyomo import complementarity_model
from support.frames import random_plan


def solved(model):
    results = pyo.SolverFactory("blockpivot").solve(model)
    return results.solver.termination_condition


@pytest.mark.parametrize("seed", range(30))
def test_the_three_routes_agree(seed):
    frame = random_plan(seed).frame()
    run = bp.pushover(frame)
    model = complementarity_model(frame)
    assert solved(model) == "optimal"
    assert model.load_factor.value == approx(run.load_factor, rel=1e-8)
    limit = limit_model(frame)
    assert limit.problem.solve(solver="BLOCKPIVOT") == approx(run.load_factor, rel=1e-8)

    state, energy = (
        bp.holonomic(frame, 0.9 * run.load_factor),
        energy_model(frame, 0.9 * run.load_factor),
    )
    energy.problem.solve(solver="BLOCKPIVOT")
    assert -energy.forces[0, "start"].value == approx(state.forces[0].moments[0], abs=1e-3)
    energy.load_factor.value = 1.1 * run.load_factor
    energy.problem.solve(solver="BLOCKPIVOT")
    assert energy.problem.status == cp.UNBOUNDED


def test_duals_of_the_exported_model_are_the_mechanism():
    frame = random_plan(5, spread=False).frame()
    model = complementarity_model(frame)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solved(model) == "optimal"
    rates = bp.pushover(frame).mechanism.displacements
    for node in ((1, 0), (1, 1)):
        assert -model.dual[model.equilibrium[str(node), "x"]] == approx(rates[node][0], abs=1e-9)


def two_bars(sense=pyo.maximize, hardening=0.0):
    """Bars of stiffness 1 and 2 and strength 3 and 4 share a load, written with slacks."""
    m = pyo.ConcreteModel()
    m.pull, m.u = pyo.Var(), pyo.Var()
    m.z, m.w = pyo.Var([1, 2], within=pyo.NonNegativeReals), pyo.Var([1, 2])
    m.force = pyo.Expression([1, 2], rule=lambda m, k: k * (m.u - m.z[k]))
    m.balance = pyo.Constraint(expr=m.force[1] + m.force[2] == -int(sense) * m.pull)
    m.slack = pyo.Constraint(
        [1, 2], rule=lambda m, k: m.w[k] + m.force[k] - hardening * m.z[k] == k + 2
    )
    m.pair = Complementarity([1, 2], rule=lambda m, k: complements(m.z[k] >= 0, m.w[k] >= 0))
    m.objective = pyo.Objective(expr=2 * m.pull + 1, sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_a_model_written_by_hand(sense):
    m, sign = two_bars(sense), -int(sense)
    results = pyo.SolverFactory("blockpivot").solve(m)
    assert results.solver.termination_condition == "optimal"
    assert (m.pull.value, m.u.value, m.z[2].value) == approx((7 * sign, 3, 1))
    assert [m.dual[m.slack[k]] for k in (1, 2)] == approx([2 * sign] * 2)
    assert m.dual[m.pair[1]] == approx(-2 * sign)


def test_a_bound_on_the_load_an_endless_path_and_a_start_beyond_collapse():
    m = two_bars()
    m.pull.setub(6.5)
    assert solved(m) == "optimal" and m.u.value == approx(2.5)
    assert solved(two_bars(hardening=1)) == "unbounded"
    m = two_bars()
    m.pull.setlb(8)
    assert solved(m) == "infeasible"
    m = two_bars()
    m.balance.set_value(m.force[1] + m.force[2] == m.pull + 10)
    assert solved(m) == "optimal" and np.isclose(m.pull.value, -3)

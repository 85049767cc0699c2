"""An LP with many solutions returns one of ordinary size."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx

import blockpivot as bp
import blockpivot.bridges.pyomo


@pytest.mark.parametrize("has_cost", [0, 1])
def test_a_grid_with_unknowns_to_spare_is_not_marched_until_it_explodes(has_cost):
    """Forward differences leave the plate's temperatures undetermined, on edges at 1 and 2."""
    m = pyo.ConcreteModel()
    m.s, m.t = (ContinuousSet(bounds=(0, 1)) for _ in range(2))
    m.heat, m.fee = pyo.Var(m.s, m.t), pyo.Var(bounds=(2, 5))
    m.ss, m.tt = (DerivativeVar(m.heat, wrt=(axis, axis)) for axis in (m.s, m.t))
    for axis, scheme in ((m.t, "FORWARD"), (m.s, "CENTRAL")):
        pyo.TransformationFactory("dae.finite_difference").apply_to(
            m, nfe=20, wrt=axis, scheme=scheme
        )
    m.rows = pyo.ConstraintList()
    for place in m.heat:
        edges = sum(each in (0, 1) for each in place)
        if edges < 2:
            m.rows.add(
                m.heat[place] == 1 + (1 in place) if edges else m.ss[place] + m.tt[place] == 0
            )
    m.cost = pyo.Objective(expr=has_cost * m.fee)
    results = pyo.SolverFactory("blockpivot").solve(m)
    assert results.solver.termination_condition == "optimal" and m.cost() == 2 * has_cost
    assert max(abs(each.value or 0) for each in m.heat.values()) < 1e6
    assert (
        max(abs(each.body() - each.ub) for each in m.component_data_objects(pyo.Constraint)) < 1e-6
    )


def test_a_solution_that_must_be_enormous_is_kept():
    A = sp.diags_array([10.0, -1], offsets=[0, 1], shape=(12, 13))
    result = bp.solve_lp(np.zeros(13), A=A, row_lb=0, row_ub=0, lb=[1] + [-np.inf] * 12)
    assert result.status == "optimal" and result.x / result.x[0] == approx(10.0 ** np.arange(13))

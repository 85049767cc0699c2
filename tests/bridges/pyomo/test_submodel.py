"""A leader's use of its followers' duals."""

import pyomo.environ as pyo
import pytest
from pytest import approx

from blockpivot.bridges.pyomo import SubModel


def auction(sense=pyo.minimize):
    """We bid against a rival who offers 50 at 30. Demand is 70, and our own cost is 10."""
    m = pyo.ConcreteModel()
    m.bid = pyo.Var(bounds=(0, 100))
    b = m.market = SubModel(fixed=m.bid)
    b.made = pyo.Var(["we", "rival"], bounds=(0, None))
    b.balance = pyo.Constraint(expr=sum(b.made.values()) == 70)
    b.size = pyo.Constraint(
        ["we", "rival"], rule=lambda b, k: b.made[k] <= (100 if k == "we" else 50)
    )
    b.cost = pyo.Objective(
        expr=int(sense) * (m.bid * b.made["we"] + 30 * b.made["rival"]), sense=sense
    )
    m.dual_price, m.rent = b.dual_of(b.balance), b.dual_of(b.size)
    m.price = pyo.Expression(expr=int(sense) * m.dual_price)
    m.profit = pyo.Objective(expr=(m.price - 10) * b.made["we"], sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_in_the_objective_and_constraints(sense, solve):
    m = auction(sense).clone()
    solve(m)
    assert (m.profit(), m.price()) == approx((1800, 100))
    assert m.dual_price.value == approx(m.dual[m.market.balance])
    assert m.rent["rival"].value == approx(m.dual[m.market.size["rival"]]) == -70 * int(sense)
    m.cap = pyo.Constraint(expr=m.price <= 90)
    solve(m)
    assert (m.profit(), m.dual[m.cap]) == approx((1600, 20))


def test_a_dual_needs_no_name_and_is_made_once(solve):
    m = auction()
    assert m.market.dual_of(m.market.balance) is m.dual_price
    m.fair = pyo.Constraint(expr=m.market.dual_of(m.market.size["rival"]) >= -5)
    solve(m)
    assert (m.profit(), m.price()) == approx((1400, 30))


def test_refusals(refuses):
    m = auction()
    with pytest.raises(TypeError, match="takes a Constraint"):
        m.market.dual_of(m.bid)
    m.dual_price.fix(3)
    refuses(m, "'dual_price' is a dual, and cannot be fixed")
    m.dual_price.unfix()
    m.market.size["we"].deactivate()
    refuses(m, r"'rent\[we\]' is the dual of no active Constraint of SubModel 'market'")

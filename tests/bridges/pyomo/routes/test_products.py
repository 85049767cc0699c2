"""Pairs that are typed as products, or that `mpec.simple_nonlinear` has made into products."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.mpec import ComplementarityList, complements
from pytest import approx

import blockpivot as bp
import blockpivot.bridges.pyomo


def solved(m, **options):
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return pyo.SolverFactory("blockpivot").solve(m, options=options).solver


def assert_duals_are_the_users(m):
    """The Lagrangian of the model as it was typed is stationary, with the right signs."""
    variables = list(m.component_data_objects(pyo.Var))
    left = np.array(differentiate(m.aim.expr, wrt_list=variables))
    for row in m.component_data_objects(pyo.Constraint, active=True):
        left = left - m.dual[row] * np.array(differentiate(row.body, wrt_list=variables))
        if abs(pressure := m.aim.sense * m.dual[row]) > 1e-9:
            assert row() == approx(row.lb if pressure > 0 else row.ub, abs=1e-8)
    assert left == approx([m.rc[v] for v in variables], abs=1e-7)
    for v in variables:
        if abs(pressure := m.aim.sense * m.rc[v]) > 1e-9:
            assert v.value == approx(v.lb if pressure > 0 else v.ub)


FORMS = {
    "equal": lambda a, b: [a[k] * b[k] == 0 for k in range(3)],
    "at most": lambda a, b: [3 * a[k] * b[k] <= 0 for k in range(3)],
    "at least": lambda a, b: [(-a[k]) * (2 * b[k]) / 4 >= 0 for k in range(3)],
    "sum": lambda a, b: [sum((k + 1) * a[k] * b[k] for k in range(3)) == 0],
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", FORMS)
def test_a_quadratic_model_gets_the_best_of_all_pieces(form, seed):
    rng = np.random.default_rng(seed)
    F, shift, target = rng.normal(size=(3, 4)), rng.uniform(0.1, 1, 3), rng.uniform(0, 2, 4)
    m, sense = pyo.ConcreteModel(), (1, -1)[seed]
    m.x, m.rows = pyo.Var(range(4), bounds=(0, 5)), pyo.ConstraintList()
    x = list(m.x.values())
    for k in range(3):
        m.rows.add(-2 * F[k] @ x <= 2 * shift[k])
    for row in FORMS[form](x, [F[k] @ x + shift[k] for k in range(3)]):
        m.rows.add(row)
    misfit = sum((v - t) ** 2 for v, t in zip(x, target, strict=True))
    m.aim = pyo.Objective(expr=sense * misfit, sense=sense)
    values = []
    for tight in map(np.array, product([True, False], repeat=3)):
        limits = {"row_ub": np.where(tight, -shift, np.inf), "ub": np.append(5 * tight, 5)}
        piece = bp.solve_qp(2 * np.eye(4), -2 * target, A=F, row_lb=-shift, lb=0, **limits)
        values += [piece.objective + target @ target] if piece.status == "optimal" else []
    assert solved(m).termination_condition == "optimal" and misfit() == approx(min(values))
    assert_duals_are_the_users(m)


def corner(row, bounds=(0, None)):
    """With x y = 0, the point nearest to (1, 2) is (0, 2)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(bounds=bounds, initialize=1)
    m.row = pyo.Constraint(expr=row(m.x, m.y))
    m.aim = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    return m


@pytest.mark.parametrize(
    ("row", "bounds", "point"),
    [
        (lambda x, y: x * y == 0, (None, None), (0, 2)),
        (lambda x, y: x * y <= 0, (None, None), (0, 2)),
        (lambda x, y: x * (y - 2.5) >= 0, (None, None), (1, 2.5)),
        (lambda x, y: (x + y) * (2.5 - y) + x * y <= 0, (0, 2.5), (0, 2.5)),
        (lambda x, y: y * (3 - y) == 0, (0, 3), (1, 3)),
    ],
)
def test_signs_from_the_bounds(row, bounds, point):
    m = corner(row, bounds)
    assert solved(m).termination_condition == "optimal"
    assert (m.x.value, m.y.value) == approx(point)
    assert_duals_are_the_users(m)


@pytest.mark.parametrize(
    ("row", "ending"),
    [(lambda x, y: x * y >= 0, "optimal"), (lambda x, y: x * y <= 3, "locallyOptimal")],
)
def test_other_products_are_no_pairs(row, ending):
    m = corner(row)
    assert solved(m).termination_condition == ending  # the first is a rotated cone
    assert (m.x.value, m.y.value) == approx((1, 2))


def test_products_that_can_cancel_are_no_pairs():
    m = corner(lambda x, y: x * (3 - y) - y * x == 0, (0, 3))
    assert solved(m).termination_condition == "locallyOptimal"
    assert (m.x.value, m.y.value) == approx((1, 1.5))


def test_a_method_for_plain_programs_is_obeyed():
    assert (
        solved(corner(lambda x, y: x * y <= 0), method="slanted_filter").method == "slanted_filter"
    )


@pytest.mark.parametrize("is_stated", [True, False])
def test_a_nonlinear_factor(is_stated):
    m = corner(lambda x, y: x * (pyo.exp(y) - 1 - x) == 0, (None, None))
    if is_stated:
        m.sign = pyo.Constraint(expr=pyo.exp(m.y) >= 1 + m.x)
    m.aim.expr = pyo.exp(m.x) + (m.y - 2) ** 2
    assert solved(m).termination_condition == "locallyOptimal"
    assert (m.x.value, m.y.value) == approx((0, 2), abs=1e-8)
    assert_duals_are_the_users(m)


@pytest.mark.parametrize(("has_objective", "reach"), [(True, 1), (True, 9), (False, 1)])
@pytest.mark.parametrize("bend", [0, 0.1])
def test_simple_nonlinear_changes_no_answer(bend, has_objective, reach):
    m = pyo.ConcreteModel()
    m.u, m.x, m.pairs = pyo.Var(bounds=(0, 9)), pyo.Var(range(4)), ComplementarityList()
    x, curve = m.x, bend * m.x[3] ** 3 if bend else 0
    m.pairs.add(complements(x[0] >= 0, 2 * x[0] + x[1] - m.u >= 0))
    m.pairs.add(complements(pyo.inequality(-1, x[1], reach), 2 * x[1] - x[0] - m.u))
    m.pairs.add(complements(x[2] <= 5, x[2] - x[0] <= 1))
    m.pairs.add(complements(x[3] + curve == x[2], x[3]))
    if has_objective:
        m.aim = pyo.Objective(expr=(m.u - 4) ** 2 + (x[0] - 1) ** 2 + x[2])
    else:
        m.u.fix(4)
    typed = m.clone()
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(typed)
    solved(m)
    ending = "locallyOptimal" if bend and has_objective else "optimal"
    assert solved(typed).termination_condition == ending
    assert [v.value for v in typed.x.values()] == approx([v.value for v in x.values()])
    if has_objective:
        assert_duals_are_the_users(typed)


def test_products_that_no_piece_meets_are_infeasible():
    m = corner(lambda x, y: x * y == 0, (0, 1))
    m.far = pyo.Constraint(expr=m.x + m.y >= 3)
    m.near = pyo.Constraint(expr=m.x - m.y <= 2)
    assert solved(m).termination_condition == "infeasible"
    m.aim.deactivate()
    m.del_component(m.dual), m.del_component(m.rc)
    assert solved(m).termination_condition == "infeasible"


def test_a_plant_that_is_sized_against_the_market():
    """With 50 units it serves what the cheap rival cannot, at the dear rival's price of 15."""
    m, costs = pyo.ConcreteModel(), [10, 12, 15]
    m.size, m.price = (
        pyo.Var(bounds=(0, 250), initialize=50),
        pyo.Var(bounds=(0, 20), initialize=15),
    )
    m.output, m.rent = (pyo.Var(range(3), bounds=(0, None)) for _ in range(2))
    m.rows = pyo.ConstraintList()
    m.rows.add(sum(m.output.values()) == 200)
    for k, size in enumerate([m.size, 150, 100]):
        margin, spare = costs[k] + m.rent[k] - m.price, size - m.output[k]
        for row in (margin >= 0, spare >= 0, margin * m.output[k] == 0, spare * m.rent[k] == 0):
            m.rows.add(row)
    m.aim = pyo.Objective(expr=40000 * m.size + 8760 * (10 - m.price) * m.output[0])
    assert solved(m).termination_condition in ("optimal", "locallyOptimal")
    assert m.aim() == approx(50 * (40000 - 8760 * 5))

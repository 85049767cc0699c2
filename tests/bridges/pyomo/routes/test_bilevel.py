"""SubModels, and objectives beside pairs."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, ComplementarityList, complements
from pytest import approx

import blockpivot as bp
from blockpivot.bridges.pyomo import SubModel
from blockpivot.bridges.pyomo.routes import choice
from support.bilevel import collection


def solved(m, **keywords):
    return pyo.SolverFactory("blockpivot").solve(m, **keywords)


def ending(m, **keywords):
    return solved(m, **keywords).solver.termination_condition


@pytest.mark.parametrize("entry", collection())
def test_the_collection(entry):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(entry["n"]), bounds=lambda m, k: (entry["x_lb"][k], entry["x_ub"][k]))
    m.y = pyo.Var(range(entry["m"]), bounds=lambda m, k: (entry["y_lb"][k], entry["y_ub"][k]))
    m.follower, u = SubModel(fixed=[m.x]), [*m.x.values(), *m.y.values()]
    for block, part in ((m, entry["upper"]), (m.follower, entry["lower"])):
        products = sum(h * u[i] * u[j] / 2 for (i, j), h in np.ndenumerate(part["H"] or [[]]) if h)
        block.aim = pyo.Objective(expr=products + np.dot(part["c"], u) + part["const"])
        block.rows = pyo.ConstraintList()
        for a, b in zip(part["A"], part["b"], strict=True):
            block.rows.add(np.dot(a, u) <= b)
        for a, b in zip(part["Aeq"], part["beq"], strict=True):
            block.rows.add(np.dot(a, u) == b)
    if "nonconvex_follower" in entry["tags"]:
        with pytest.raises(ValueError, match="SubModel 'follower' is not convex"):
            solved(m)
        return
    local = ["locallyOptimal"] * ("nonconvex_leader" in entry["tags"])
    assert ending(m) in [entry["verified"]["status"], *local]
    if entry["verified"]["F"] is not None:
        assert m.aim() == approx(entry["verified"]["F"], 1e-6, 1e-6)


def two_followers():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.first, m.second = SubModel(fixed=m.x), SubModel(fixed=m.x)
    m.first.y, m.second.y = pyo.Var(bounds=(0, 2)), pyo.Var()
    m.first.aim = pyo.Objective(expr=(m.first.y - m.x) ** 2)
    m.second.aim = pyo.Objective(expr=3 * m.second.y, sense=pyo.maximize)
    m.second.inner = pyo.Block()
    m.second.inner.cap = pyo.Constraint(expr=2 * m.second.y - m.x <= 1)
    m.limit = pyo.Constraint(expr=m.x + m.second.y <= 8)
    m.aim = pyo.Objective(expr=m.x + m.second.y - m.first.y + 1, sense=pyo.maximize)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def test_two_followers_with_duals_and_a_clone():
    m = two_followers().clone()
    results = solved(m)
    assert (m.x.value, m.first.y.value, m.second.y.value) == approx((5, 2, 3))
    assert results.problem.lower_bound == results.problem.upper_bound == approx(7)
    assert (m.dual[m.limit], m.dual[m.second.inner.cap], m.rc[m.first.y]) == approx((1, 1.5, -6))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m.first.add_component("third", SubModel()), "'first.third' is a third level"),
        (lambda m: setattr(m.second.y, "domain", pyo.Integers), "'second.y' has the domain"),
        (lambda m: m.first.aim.set_sense(pyo.maximize), "SubModel 'first' is not concave"),
        (lambda m: m.first.aim.deactivate(), "'first' has no active Objective"),
        (lambda m: m.second.inner.cap.set_value(m.second.y**2 >= m.x), "not shown to be convex"),
        (lambda m: m.second.aim.set_value(m.first.y), "'second' shares 'first.y'"),
    ],
)
def test_refusals(change, words):
    m = two_followers()
    change(m)
    with pytest.raises(ValueError, match=words):
        solved(m)


def test_p1_the_pair_is_not_ignored():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 3))
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.aim = pyo.Objective(expr=2 * m.x + 3 * m.y, sense=pyo.maximize)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert ending(m) == "optimal" and (m.x.value, m.y.value, m.aim()) == (0, 3, 9)
    assert m.rc[m.y] == approx(3)


@pytest.mark.parametrize("seed", range(30))
def test_ranged_pairs_agree_with_enumeration(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(-3, 3))
    x, (S, F), shift, cost = (
        list(m.x.values()),
        rng.normal(size=(2, 3, 5)),
        rng.normal(size=3),
        rng.normal(size=5),
    )
    m.pairs = ComplementarityList()
    for k in range(3):
        m.pairs.add(complements(pyo.inequality(-1, S[k] @ x + 0.5, 1), F[k] @ x + shift[k]))
    m.aim = pyo.Objective(expr=cost @ x + (seed % 2) * sum(v**2 for v in x) / 2)
    cases = [(-1, -1, 0, np.inf), (1, 1, -np.inf, 0), (-1, 1, 0, 0)]
    values = []
    for chosen in product(cases, repeat=3):
        a, b, c, d = np.transpose(chosen)
        limits = {"row_lb": np.append(a - 0.5, c - shift), "row_ub": np.append(b - 0.5, d - shift)}
        piece = bp.solve_qp(
            (seed % 2) * np.eye(5), cost, A=np.vstack([S, F]), **limits, lb=-3, ub=3
        )
        values += [piece.objective] * (piece.status == "optimal")
    assert ending(m) == "optimal" and m.aim() == approx(min(values))


def test_a_load_factor_with_a_displacement_limit():
    m = pyo.ConcreteModel()
    m.pull, m.u, m.z = pyo.Var(), pyo.Var(bounds=(None, 4)), pyo.Var()
    m.balance = pyo.Constraint(expr=m.pull == 3 * m.u - 2 * m.z)
    m.pair = Complementarity(expr=complements(m.z >= 0, 2 * (m.u - m.z) <= 4))
    m.aim = pyo.Objective(expr=m.pull, sense=pyo.maximize)
    assert ending(m) == "optimal" and (m.pull.value, m.z.value) == approx((8, 2))


def test_a_path_that_settles_nothing_is_charged_to_the_limits(monkeypatch):
    m = pyo.ConcreteModel()
    m.pull, m.z = pyo.Var(bounds=(0, 9)), pyo.Var()
    m.pair = Complementarity(expr=complements(m.z >= 0, m.pull <= 2 + m.z))
    m.aim = pyo.Objective(expr=m.pull)
    m.pushed = pyo.Constraint(expr=m.z >= 4 - m.pull)
    given, search = [], choice.solve_as_mpcc
    monkeypatch.setattr(choice, "solve_as_mpcc", lambda *a: given.append(a[-1]) or search(*a))
    limits = {"max_iter": 500, "time_limit": 60}
    solver = pyo.SolverFactory("blockpivot").solve(m, options=limits).solver
    assert solver.termination_condition == "optimal" and m.pull.value == approx(3)
    assert given[0].time_limit < 60 and 0 < 500 - given[0].max_iter <= solver.iterations


def test_nonlinear_models_with_pairs_end_local():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.pair = Complementarity(expr=complements(m.x >= 0, pyo.exp(m.y) >= 1 + m.x))
    m.aim = pyo.Objective(expr=pyo.cosh(m.x + 1) + (m.y - 2) ** 4 + (m.y - 2) ** 2)
    assert ending(m) == "locallyOptimal" and (m.x.value, m.y.value) == approx((0, 2), abs=1e-8)


def test_a_corner_that_is_optimal_on_one_piece_is_left():
    """At the origin only a trade of members descends (Scheel and Scholtes)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.aim = pyo.Objective(expr=(m.x - 1) ** 2 + m.y**3 + m.y**2)
    assert ending(m) == "locallyOptimal" and (m.x.value, m.y.value) == approx((1, 0))


@pytest.mark.parametrize(
    "options", [{"method": "keller"}, {"method": "sor", "parameters": {"omega": 1.1}}]
)
def test_named_methods_are_reached_through_the_options(options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.pair = Complementarity(
        [0, 1], rule=lambda m, k: complements(m.x[k] >= 0, 3 * m.x[k] - m.x[1 - k] >= 2)
    )
    assert solved(m, options=options).solver.method == options["method"]
    assert (m.x[0].value, m.x[1].value) == approx((1, 1))

"""A solver that has seen a nonlinear model before gives the answer that a new solver does."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from blockpivot.bridges.pyomo import pipeline
from blockpivot.bridges.pyomo.read import model as reading
from blockpivot.bridges.pyomo.read.model import ModelReader, read_model
from blockpivot.bridges.pyomo.routes.taped import tape_arrays
from blockpivot.solvers.nonlinear.interior import method, warm_start
from blockpivot.solvers.nonlinear.nlp import context


def new_solver():
    return pyo.SolverFactory("blockpivot")


def convex_model():
    """It is strictly convex and feasible whatever `change` does, and has data in every place."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(5), bounds=(0.1, 3), initialize=1)
    m.k = pyo.Var(initialize=0.5, bounds=(0.1, 3))
    m.k.fix()
    m.p = p = pyo.Param(range(9), initialize=1.0, mutable=True)
    m.on = pyo.Param(range(4), initialize=1, mutable=True)
    m.power = pyo.Param(initialize=3.0, mutable=True)
    m.inner = pyo.Expression(expr=p[0] * x[0] + x[1] / p[1])
    m.outer = pyo.Expression(expr=pyo.exp(-x[4]))
    shared, folded = p[2] * x[2], pyo.sqrt(m.k + p[3])
    m.rows = pyo.ConstraintList()
    m.rows.add(m.on[0] * pyo.exp(m.inner - p[4]) + x[2] <= 5)
    m.rows.add(x[1] ** m.power + pyo.exp(m.on[1] * x[3] + shared - 2) - folded <= 4 * p[5])
    m.rows.add(x[3] + p[6] * x[4] >= m.k / 4 + 1)
    m.rows.add(pyo.Expr_if(m.on[2] >= 0.5, p[7] / x[0], x[0] ** 2) <= 30 * folded)
    squares = sum((each - 2 * p[8]) ** 2 for each in [*x.values(), m.k])
    m.cost = pyo.Objective(expr=squares + m.on[3] * pyo.cosh(shared - x[4] - m.k) + m.outer)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def change(m, rng):
    kind, j = rng.integers(14), int(rng.integers(5))
    if kind == 0:
        m.on[j % 4] = 1 - m.on[j % 4].value
    elif kind == 1:
        m.power = rng.choice([0, 1, 2, 2.5, 3])
    elif kind == 2:
        m.k.value = rng.uniform(0.2, 1)
    elif kind == 3:
        variable = [m.k, m.x[0], m.x[1]][j % 3]
        variable.value, variable.fixed = rng.uniform(0.2, 0.5), not variable.fixed
    elif kind == 4:
        m.x[j].setub(rng.uniform(1.6, 3))
        m.x[j].value = min(m.x[j].value, m.x[j].ub)
    elif kind == 5:
        m.inner.set_value(m.x[j] + m.p[0] * m.x[1])
    elif kind == 6:
        m.outer.set_value([pyo.exp(-m.x[j]), m.x[j], 1.0][j % 3])
    elif kind == 7:
        row = m.rows[1 + j % 4]
        row.deactivate() if row.active else row.activate()
    elif kind == 8:
        m.x[2 + j % 3].value = rng.uniform(0.5, 1.5)
    else:
        m.p[int(rng.integers(9))] = rng.uniform(0.7, 1.3)


def numbers_of(data):
    """Return all that the engine is given."""
    names = [each.name for each in data.variables.components + data.fixed_variables.components]
    rows = data.constraints
    arrays = [rows.body.matrix.toarray(), rows.body.constant, rows.lower, rows.upper]
    arrays += [data.variables.lower, data.variables.upper, data.objective.weights]
    if data.nonlinear_terms:
        arrays += tape_arrays(data.nonlinear_terms, rows.body, data.objective, data.sense)
    return names, [np.asarray(each).tolist() for each in arrays]


@pytest.mark.parametrize("seed", range(4))
def test_a_reading_that_is_kept_equals_a_new_one(seed):
    m, reader, rng = convex_model(), ModelReader(), np.random.default_rng(seed)
    for _ in range(60):
        assert numbers_of(reader.read(m)) == numbers_of(read_model(m))
        change(m, rng)


@pytest.mark.parametrize("seed", range(3))
def test_no_change_makes_an_answer_stale(seed):
    m, solver, rng = convex_model(), new_solver(), np.random.default_rng(10 + seed)
    for _ in range(25):
        twin = m.clone()
        expected, found = new_solver().solve(twin).solver, solver.solve(m).solver
        assert found.termination_condition == expected.termination_condition
        assert "ptimal" in str(found.termination_condition)
        assert m.x.extract_values() == approx(twin.x.extract_values(), abs=1e-7)
        assert list(m.dual.values()) == approx(list(twin.dual.values()), abs=1e-6)
        change(m, rng)


def oscillator(steps=20):
    m = pyo.ConcreteModel()
    m.place, m.speed = (pyo.Var(range(steps + 1), initialize=0) for _ in range(2))
    m.push = pyo.Var(range(steps), bounds=(-1, 1), initialize=0)
    m.friction = pyo.Param(initialize=1.0, mutable=True)
    m.place[0].fix(1.5)
    m.speed[0].fix(0.1)
    m.motion = pyo.ConstraintList()
    for t, push in m.push.items():
        place, speed = m.place[t], m.speed[t]
        force = (m.friction - place**2) * speed - pyo.sin(place) + push
        m.motion.add(m.place[t + 1] == place + 0.15 * speed)
        m.motion.add(m.speed[t + 1] == speed + 0.15 * force)
    m.cost = pyo.Objective(expr=sum(m.place[t + 1] ** 2 + 0.1 * u**2 for t, u in m.push.items()))
    return m


def test_a_control_loop_repeats_no_reading_ordering_or_barrier(monkeypatch):
    m, solver = oscillator(), new_solver()
    solver.solve(m)
    for _ in range(5):
        m.place[0].value, m.speed[0].value = m.place[1].value, m.speed[1].value
        m.friction = 1.01 * m.friction.value
        new_solver().solve(twin := m.clone())
        with monkeypatch.context() as patch:
            patch.setattr(reading, "_first_reading", None)
            patch.setattr(warm_start, "Tape", None)
            patch.setattr(context, "NewtonEquations", None)
            patch.setattr(method, "BarrierMethod", None)
            assert solver.solve(m).solver.termination_condition == "locallyOptimal"
        assert m.push.extract_values() == approx(twin.push.extract_values(), abs=1e-7)
        assert 1 in m.push.extract_values().values()


def test_values_that_the_user_sets_are_the_start(model):
    model.cost, solver = pyo.Objective(expr=pyo.cos(model.x)), new_solver()
    for start, valley in [(0.5, 1), (-0.5, -1), (3, 1), (9, 3)]:
        model.x.value = start
        new_solver().solve(twin := model.clone())
        solver.solve(model)
        assert model.x.value == twin.x.value == approx(valley * np.pi)


def test_a_minimum_that_has_become_a_maximum_is_left(model):
    model.p, model.x.value = pyo.Param(initialize=1.0, mutable=True), 1
    model.cost, solver = pyo.Objective(expr=model.x**4 + model.p * model.x**2), new_solver()
    solver.solve(model)
    model.p = -2
    assert solver.solve(model).solver.termination_condition == "locallyOptimal"
    assert abs(model.x.value) == approx(1)


def test_a_model_that_becomes_linear_is_solved_globally(model):
    x, y, model.p = model.x, model.y, pyo.Param(initialize=1.0, mutable=True)
    model.row = pyo.Constraint(expr=y >= model.p * x**2 + x - 2 * x**2 + 3 * x * x)
    model.cost, solver = pyo.Objective(expr=y + x**2), new_solver()
    for p, ending in [(-1.5, "locallyOptimal"), (-1, "optimal"), (-1.2, "locallyOptimal")]:
        model.p = p
        assert solver.solve(model).solver.termination_condition == ending
        assert x.value == approx(-0.5 / (2 + p))


def test_data_that_become_undefined_are_refused_and_leave_no_trace(model):
    model.p, model.x.value = pyo.Param(initialize=1.0, mutable=True), 1
    model.row = pyo.Constraint(expr=model.x**4 <= 99)
    model.far = pyo.Constraint(expr=pyo.exp(model.x / model.p) <= np.e)
    model.cost, solver = pyo.Objective(expr=-model.x), new_solver()
    solver.solve(model)
    model.p = 0
    with pytest.raises(ValueError, match="'far' holds a number that is NaN"):
        solver.solve(model)
    model.p = 2
    solver.solve(model)
    assert model.x.value == approx(2)


@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"time_limit": 0}])
def test_a_limit_stops_a_warm_start(limit):
    m, solver = oscillator(5), new_solver()
    solver.solve(m)
    m.place[0].value = 1
    ending = solver.solve(m, options=limit).solver.termination_condition
    assert ending in ("maxIterations", "maxTimeLimit")
    assert solver.solve(m).solver.termination_condition == "locallyOptimal"


def test_the_model_is_checked_again_when_a_datum_in_a_nonlinear_term_changes(monkeypatch):
    m, solver, checks, audit = pyo.ConcreteModel(), new_solver(), [], pipeline.audited
    m.x = pyo.Var(initialize=1)
    m.rate, m.least = (pyo.Param(initialize=1.0, mutable=True) for _ in range(2))
    m.floor = pyo.Constraint(expr=m.x >= m.least)
    m.cost = pyo.Objective(expr=pyo.exp(m.rate * m.x))
    monkeypatch.setattr(pipeline, "audited", lambda *given: checks.append(1) or audit(*given))
    for param, count in ((m.least, 1), (m.least, 1), (m.rate, 2), (m.least, 2)):
        param.value += 0.25
        found = solver.solve(m).problem.upper_bound
        assert found == approx(np.exp(m.rate.value * m.least.value)) and len(checks) == count

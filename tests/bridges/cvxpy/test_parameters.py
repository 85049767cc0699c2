"""Re-solves, paths and derivatives by Parameter, against fresh solves."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from blockpivot.bridges.cvxpy import sensitivity, solution_path


def model(seed, sense=1):
    """Return a problem with a Parameter in each kind of data."""
    rng, n = np.random.default_rng(seed), 5
    values = {
        "t": 0.3, "risk": 1.5, "cost": rng.normal(size=n), "cap": rng.uniform(0.3, 1, n),
        "A": rng.normal(size=(3, n)), "b": rng.uniform(0.1, 1, 3),
    }  # fmt: skip
    p = {
        name: cp.Parameter(np.shape(value), name, value, nonneg=name in ("t", "risk"))
        for name, value in values.items()
    }
    p["S"] = cp.Parameter((2, 2), "S", np.array([[1.0, 0.3], [0.3, -1]]), symmetric=True)
    x, Y = cp.Variable(n, "x", bounds=[-1, 1]), cp.Variable((2, 2), "Y", symmetric=True)
    fit = cp.sum_squares(rng.normal(size=(7, n)) @ x - rng.normal(size=7)) + cp.sum_squares(
        Y - p["S"]
    )
    z = cp.Variable(n, "z", bounds=[-1, p["cap"]])
    fit += cp.sum_squares(z - x - 0.5)
    cost = fit + p["risk"] * cp.sum_squares(x) + p["cost"] @ x + p["t"] * (cp.norm1(x) + 2)
    rows = [p["A"] @ x <= p["b"], cp.sum(x) + Y[0, 1] == p["t"], Y[1, 1] >= -p["t"]]
    return cp.Problem((cp.Minimize if sense > 0 else cp.Maximize)(sense * cost), rows), p


def fresh(problem):
    problem.solve(solver="BLOCKPIVOT", warm_start=False)
    return flat(
        problem,
        {v: v.value for v in problem.variables()},
        {c: c.dual_value for c in problem.constraints},
        problem.value,
    )


def flat(problem, values, duals, objective):
    parts = [values[v] for v in problem.variables()] + [duals[c] for c in problem.constraints]
    return np.hstack([*map(np.ravel, parts), objective])


def random_like(rng, leaf):
    change = rng.normal(size=leaf.shape)
    return change + change.T if leaf.attributes["symmetric"] else change


@pytest.mark.parametrize("seed", range(10))
def test_a_re_solve_equals_a_new_problem(seed):
    (problem, p), rng = model(seed), np.random.default_rng(seed)
    for _ in range(10):
        for name in rng.choice(list(p), rng.integers(0, 3)):
            value = p[name].value + rng.choice([0.01, 1]) * random_like(rng, p[name])
            p[name].value = abs(value) * (rng.random() > 0.2) if name != "S" else value
        problem.solve(solver="BLOCKPIVOT")
        other, others = model(seed)
        for name in p:
            others[name].value = p[name].value
        other.solve(solver="BLOCKPIVOT")
        assert problem.status == other.status and problem.value == approx(other.value)


def test_a_solved_problem_can_be_pickled():
    problem, _ = model(0)
    values = [problem.solve(solver="BLOCKPIVOT") for _ in range(3)]
    assert pickle.loads(pickle.dumps(problem)).solve(solver="BLOCKPIVOT") == approx(values[0])


@pytest.mark.parametrize("seed", range(10))
def test_derivatives(seed):
    (problem, p), rng = model(seed, (-1) ** seed), np.random.default_rng(seed)
    found = sensitivity(problem)
    assert not found.degenerate and problem.status is None
    assert flat(problem, *found.solution) == approx(fresh(problem), abs=1e-9)
    changes, base, ends = (
        {each: random_like(rng, each) for each in p.values()},
        {each: each.value for each in p.values()},
        [],
    )
    for step in (-1e-6, 1e-6):
        for each, change in changes.items():
            each.value = base[each] + step * change
        ends.append(fresh(problem))
    forward = flat(problem, *found.forward(changes))
    assert forward == approx((ends[1] - ends[0]) / 2e-6, rel=1e-5, abs=1e-5)

    weights = {
        each: rng.normal(size=each.shape) for each in problem.variables() + problem.constraints
    }
    gradient = found.adjoint(weights, objective=0.5)
    total = sum(np.sum(gradient[each] * change) for each, change in changes.items())
    assert total == approx(flat(problem, weights, weights, 0.5) @ forward)


@pytest.mark.parametrize("seed", range(10))
def test_paths(seed):
    problem, p = model(seed, (-1) ** seed)
    path = solution_path(problem, p["t"], 0, 20)
    assert path.status == "optimal" and path.verify() and p["t"].value == 0.3
    for p["t"].value in np.linspace(0.01, 19.9, 9):
        assert flat(problem, *path.at(p["t"].value)) == approx(fresh(problem), abs=1e-7)


def test_the_lasso_path_of_an_orthogonal_design():
    x, t = cp.Variable(3, name="x"), cp.Parameter(nonneg=True, name="t")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, -1, 2]) / 2 + t * cp.norm1(x)))
    path = solution_path(problem, t)
    assert np.unique(path.breakpoints.round(12)) == approx([0, 1, 2, 3]) and t.value is None
    assert path(1.5)[x].tolist() == approx([1.5, 0, 0.5]) and not path(1e6)[x].any()
    assert path.plot(x).get_xlabel() == "t" and path.points(x).shape[1] == 3
    t.value = 1.0
    found = sensitivity(problem)
    assert found.degenerate
    with pytest.warns(RuntimeWarning, match="degenerate"):
        found.forward(t)


def test_refusals():
    problem, p = model(0)
    for arguments, words in (
        ((p["risk"], 1, 2), "not piecewise linear"),
        ((p["cost"],), "scalar Parameter"),
        ((p["t"], -1, 1), "breaks the sign"),
        ((cp.Parameter(),), "not a Parameter of this problem"),
    ):
        with pytest.raises(ValueError, match=words):
            solution_path(problem, *arguments)
    x = cp.Variable()
    with pytest.raises(cp.error.DPPError):
        sensitivity(cp.Problem(cp.Minimize(x**2 + p["t"] * p["t"] * x)))


def test_a_lasso_keeps_its_exact_zeros_in_re_solves_and_along_its_path():
    rng = np.random.default_rng(0)
    x, t = cp.Variable(40), cp.Parameter(nonneg=True)
    misfit = cp.sum_squares(rng.normal(size=(25, 40)) @ x - rng.normal(size=25))
    problem = cp.Problem(cp.Minimize(misfit + t * cp.norm1(x)))
    path = solution_path(problem, t, 40, 0.1)
    for t.value in np.geomspace(40, 0.1, 30):
        problem.solve(solver="BLOCKPIVOT")
        for fit in (x.value, path(t.value)[x]):
            assert (abs(fit[fit != 0]) > 1e-9).all() and fit == approx(x.value, abs=1e-9)


@pytest.mark.parametrize("limit", [cp.abs, cp.norm1, cp.max, cp.norm_inf])
def test_the_slack_of_an_atom_is_no_degeneracy(limit):
    x, target = cp.Variable(2), cp.Parameter(value=0.1)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - target * np.array([1, 0]))), [limit(x) <= 1]
    )
    found = sensitivity(problem)
    assert not found.degenerate and found.forward(target).values[x] == approx([1, 0])
    target.value = 1.0
    assert sensitivity(problem).degenerate


@pytest.mark.parametrize("ends", [(0, 5), (5, 0), (0, np.inf)])
def test_a_wide_lasso_reaches_the_penalty_zero(ends):
    rng = np.random.default_rng(0)
    C, x, t = rng.normal(size=(40, 100)), cp.Variable(100), cp.Parameter(nonneg=True)
    d = C[:, :3] @ [3, -2, 1] + rng.normal(size=40) + 5
    misfit = cp.sum_squares(C @ x + cp.Variable() - d) / 80
    problem = cp.Problem(cp.Minimize(misfit + t * cp.norm1(x)))
    path = solution_path(problem, t, *ends)
    assert path.status == "optimal" and path.verify() and len(path.breakpoints) < 100
    for t.value in (1e-4, 0.3):
        assert path.at(t.value).objective == approx(problem.solve(solver="BLOCKPIVOT"))

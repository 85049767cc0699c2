"""Every result survives a pickle, also once it has been used, and still verifies."""

import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.sparse.linalg import aslinearoperator

import blockpivot as bp
from blockpivot.bridges import cvxpy as in_cvxpy
from blockpivot.models import LCP, LP, QP, LeastSquares
from support.frames import braced_portal, random_plan
from support.generators import grid_laplacian

M, RAMP = grid_laplacian(5, 5), np.linspace(-1, 1, 25)
ROW = {"A": np.ones((1, 25)), "row_lb": 3, "row_ub": 3, "lb": 0}
LIMITS = ("iteration_limit", "time_limit")
PROBLEMS = {
    "LCP": LCP(M, RAMP + 0.01),
    "unsymmetric LCP": LCP(M + sp.eye_array(25, k=1) / 2, RAMP + 0.01),
    "bounded QP": QP(M.toarray(), RAMP, lb=-0.3, ub=0.3),
    "QP": QP(M, RAMP, **ROW),
    "nonconvex QP": QP(-np.eye(25), RAMP, lb=-1, ub=2),
    "LP": LP(RAMP, **ROW),
    "least squares": LeastSquares(M, RAMP, lb=0),
}


def copied(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize(
    ("call", "status"),
    [
        (partial(bp.solve_lcp, np.eye(2), np.array([-1.0, 1])), "optimal"),
        (partial(bp.solve, PROBLEMS["QP"]), "optimal"),
        (partial(bp.solve, PROBLEMS["LP"], method="predictor_corrector"), "optimal"),
        (partial(bp.least_squares, M, np.outer(RAMP, [1, -1]), lb=0), "optimal"),
        (partial(bp.solve, PROBLEMS["nonconvex QP"]), "locally_optimal"),
        (partial(bp.solve_lp, RAMP, **ROW, ub=0.1), "infeasible"),
        (partial(bp.solve_lp, [1], lb=1, ub=0), "infeasible"),
        (partial(bp.solve_lcp, [[-1]], [-1], method="enumeration"), "infeasible"),
        (partial(bp.solve_lp, RAMP, lb=0), "unbounded"),
        (partial(bp.solve, PROBLEMS["QP"], max_iter=0), "iteration_limit"),
        (partial(bp.solve, PROBLEMS["QP"], time_limit=0), "time_limit"),
        (partial(bp.solve_lcp, [[-1]], [-1], method="semismooth_newton"), "failed"),
        (partial(bp.solve_lcp, aslinearoperator(M), RAMP), "optimal"),
        (partial(bp.solve_contact, M, RAMP, sp.eye_array(25)), "optimal"),
        (partial(bp.solve_contact, [[1, -1], [-1, 1]], [1, 1], np.eye(2)), "infeasible"),
    ],
)
def test_results_of_every_status(call, status):
    result = call()
    copy = copied(result)
    assert copy.status == status and repr(copy) == repr(result)
    assert copy.verify() == result.verify() == (status not in ("failed", *LIMITS))


@pytest.mark.parametrize(
    ("call", "status"),
    [
        (bp.pushover, "collapse"),
        (partial(bp.pushover, targets=[1, -1, 0]), "target_reached"),
        (partial(bp.pushover, max_iter=2), "iteration_limit"),
        (partial(bp.holonomic, load_factor=1), "target_reached"),
        (partial(bp.holonomic, load_factor=1e3), "infeasible"),
        (lambda _: bp.pushover(braced_portal(1e5, 20).frame()), "unbounded"),
    ],
)
def test_analyses_of_frames(call, status):
    def read(run):
        node = next(reversed(run.displacements))
        states = [run, *map(run.at, run.events)]
        return repr(run), run.table(node), run.hinges, [each.forces for each in states]

    run = call(random_plan(3, spread=True).frame())
    before, copy = read(run), copied(run)
    assert copy.status == status and read(copy) == before and copy.verify() == run.verify()
    assert copy.verify() == (status not in ("unbounded", *LIMITS))


@pytest.mark.parametrize(
    ("name", "rates"),
    [("LCP", {"q": -1}), ("LCP", {"lb": 1}), ("QP", {"ub": -1, "q": RAMP}), ("LP", {"lb": 1})],
)
def test_paths(name, rates):
    path = bp.solution_path(PROBLEMS[name], **rates)
    points, copy = path.points, copied(path)
    assert copy.verify() and copy.status == path.status and (copy.points == points).all()
    assert (copy(0.05) == path(0.05)).all()


@pytest.mark.parametrize("name", PROBLEMS)
def test_solvers_and_their_sensitivities(name):
    solver = bp.Solver(PROBLEMS[name], tol=1e-10)
    found = solver.sensitivity()
    gradients, copy = found.adjoint(RAMP), copied(found)
    assert copy.message == found.message and copy.result.verify()
    for argument, gradient in copy.adjoint(RAMP).items():
        assert abs(gradient - gradients[argument]).sum() == approx(0, abs=1e-9)
    assert copied(copy.forward(lb=1)).x == approx(found.forward(lb=1).x)
    assert copied(solver).solve().x == approx(found.result.x)


def test_nonnegative_factors():
    factors = bp.nmf(abs(M), 2)
    copy = copied(factors)
    assert (copy.W == factors.W).all() and (copy.H == factors.H).all()
    assert (copy.status, copy.error) == (factors.status, factors.error)


def test_paths_and_sensitivities_travel_with_their_cvxpy_model():
    x, price = cp.Variable(nonneg=True), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Minimize(x**2 - price * x), [x <= 2])
    found = in_cvxpy.solution_path(problem, price), in_cvxpy.sensitivity(problem)
    x, price, path, rates = copied((x, price, *found))
    assert path.verify() and path(1)[x] == approx(0.5) and path.points(x)[-1] == approx(2)
    assert rates.forward(price).values[x] == approx(0.5)

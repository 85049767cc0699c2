"""A call of every public function and every method, each on a problem that takes it many steps."""

import warnings
from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

import blockpivot as bp
import blockpivot.bridges.cvxpy
import blockpivot.bridges.pyomo
from blockpivot.models import LCP, LP, QP, LeastSquares
from blockpivot.solvers.registry.textbook_methods import PRODUCT_RULES
from blockpivot.solvers.structures.export import export
from support.bilevel import random_linear
from support.frames import braced_portal, tall_plan
from support.generators import grid_laplacian

N = 100
PYOMO_ENDINGS = {"maxTimeLimit": "time_limit", "userInterrupt": "interrupted"}


def matrix_problems():
    """Yield problems for `solve`, so that every method accepts one."""
    rng, membrane = np.random.default_rng(0), grid_laplacian(10, 10)
    q, total = rng.normal(size=N), {"A": np.ones((1, N)), "row_lb": 9, "row_ub": 9, "lb": 0}
    yield LCP(membrane @ membrane, rng.uniform(-1, 0.5, N))
    yield LCP(membrane, rng.uniform(-1, 0.5, N))
    A = rng.normal(size=(N // 2, N))
    rows = {"A": A, "row_lb": A.sum(axis=1), "row_ub": A.sum(axis=1), "lb": 0}
    yield LP(rng.random(N), **rows)
    yield QP(sp.eye_array(N), q, **total)
    yield QP(membrane, q, **total)
    yield QP(membrane, q, **rows)
    yield QP(membrane - 4 * sp.eye_array(N), q, lb=0, ub=1)
    yield LCP(rng.normal(size=(N, N)), q)
    yield LeastSquares(A.T, q, lb=0)
    lb = np.repeat([-np.inf, 0], [20, 2 * N])
    fit = np.hstack([A[:20].T, np.eye(N), -np.eye(N)])
    yield LP(1.0 * np.isfinite(lb), A=fit, row_lb=q, row_ub=q, lb=lb)
    yield random_linear(0, 6, 6, 6)


def cubic(x):
    return x**3 + 2 * x - np.roll(x, 1) - 1


def valley(x):
    return rosen(x)


def valley_slope(x):
    return rosen_der(x)


def valley_curvature(x):
    return sp.csr_array(rosen_hess(x))


def ball(x):
    return x @ x


def _through_bridges(membrane, q, frame):
    def in_cvxpy(**limits):
        x = cp.Variable(N)
        cost = cp.sum_squares(membrane @ x - q) + cp.norm1(cp.diff(x))
        problem = cp.Problem(cp.Minimize(cost), [x >= 0, cp.sum(x) == 9])
        with warnings.catch_warnings(action="ignore"):  # CVXPY warns of a solve that was stopped
            problem.solve(solver="BLOCKPIVOT", **limits)
        return SimpleNamespace(status=problem.solver_stats.extra_stats["status"])

    def in_pyomo(power, **limits):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(N), bounds=(0, None), initialize=1)
        bends = sum((m.x[k] - m.x[k - 1]) ** 2 + (m.x[k] - q[k]) ** power for k in range(1, N))
        m.cost, m.total = pyo.Objective(expr=bends), pyo.Constraint(expr=sum(m.x.values()) == 9)
        solver = pyo.SolverFactory("blockpivot")
        ending = solver.solve(m, options=limits, load_solutions=False).solver.termination_condition
        return SimpleNamespace(status=PYOMO_ENDINGS.get(str(ending), str(ending)))

    def exported(load_factor, time_limit=None, max_iter=None):
        return SimpleNamespace(status="exported", parts=export(frame, load_factor, time_limit))

    return {
        "cvxpy": in_cvxpy,
        "pyomo, quadratic": partial(in_pyomo, 2),
        "pyomo, nonlinear": partial(in_pyomo, 4),
        "export at collapse": partial(exported, None),
        "export at one load": partial(exported, 3.0),
    }


def every_call():
    """Return the calls by name. Each takes the options `time_limit` and `max_iter`."""
    calls, rng, membrane = {}, np.random.default_rng(1), grid_laplacian(10, 10)
    for number, problem in enumerate(matrix_problems()):
        calls[f"auto {number}"] = partial(bp.solve, problem)
        for method in set(bp.methods(problem)) - {"auto", *calls}:
            calls[method] = partial(bp.solve, problem, method=method)
    q, frame = rng.random(N), tall_plan(4, 3, spread=True).frame()
    for method in PRODUCT_RULES:
        operator = aslinearoperator(membrane)
        calls[f"operator, {method}"] = partial(bp.solve_lcp, operator, q - 0.7, method=method)
    steps, wide = sp.eye_array(N - 1, N) - sp.eye_array(N - 1, N, k=1), rng.random((30, 40))
    calls |= {
        "solve_qp": partial(bp.solve_qp, membrane, -q, A=steps, row_lb=-0.1, row_ub=0.1),
        "solve_lp": partial(bp.solve_lp, q - 0.5, A=steps, row_ub=0.1, lb=0, ub=1),
        "solve_socp": partial(
            bp.solve_socp, q - 0.5, steps, np.tile([1, 0, 2], 33), [3] * 33, lb=0, ub=9
        ),
        "least_squares": partial(bp.least_squares, wide, rng.random((30, 40)), lb=0),
        "Solver": lambda **limits: bp.Solver(LCP(membrane, q - 0.7), **limits).solve(),
        "nmf": partial(bp.nmf, wide, 5),
        "solution_path, LCP": partial(bp.solution_path, LCP(membrane, q), q=-1),
        "solution_path, QP": partial(bp.solution_path, QP(membrane, q, lb=0), q=-1),
        "pushover": partial(bp.pushover, frame),
        "pushover, travelling hinge": partial(bp.pushover, braced_portal(1e5, 20).frame()),
        "holonomic": partial(bp.holonomic, frame, 3.0),
        "holonomic, beyond collapse": partial(bp.holonomic, frame, 100.0),
        "solve_contact": partial(bp.solve_contact, membrane, q - 0.6, sp.eye_array(N)),
        "solve_mcp": partial(bp.solve_mcp, cubic, np.full(N, 9.0)),
        "minimize, sampled": partial(
            bp.minimize, valley, np.zeros(6), bounds=Bounds(-2, 2), method="slanted_filter"
        ),
        "minimize, black box": partial(bp.minimize, valley, np.zeros(6), bounds=Bounds(-2, 2)),
        "minimize, differences": partial(
            bp.minimize,
            valley,
            np.zeros(N),
            jac=valley_slope,
            constraints=NonlinearConstraint(ball, 0, 50, jac=lambda x: 2 * x),
        ),
    }
    for name, least, most in (("interior point", 0, 50), ("restoration", 5 * N, np.inf)):
        calls[f"minimize, {name}"] = partial(
            bp.minimize,
            valley,
            np.zeros(N),
            jac=valley_slope,
            hess=valley_curvature,
            bounds=Bounds(-2, 2),
            constraints=NonlinearConstraint(
                ball, least, most, jac=lambda x: 2 * x, hess=lambda x, y: 2 * y[0] * sp.eye_array(N)
            ),
            method="interior_point",
        )
    hill = grid_laplacian(11, 10) - 4 * sp.eye_array(110)
    pairs = sp.eye_array(109, 110) + sp.eye_array(109, 110, k=1)
    calls["solve_qp, nonconvex with rows"] = partial(
        bp.solve_qp, hill, rng.normal(size=110), A=pairs, row_ub=1, lb=0, ub=1
    )
    calls |= _through_bridges(membrane, q, frame)
    return dict(sorted(calls.items()))

"""Answers and checks that share no code with the package."""

import itertools

import numpy as np
from scipy.optimize import linprog


def enumerate_solutions(M, q, lb, ub, tol=1e-9):
    """Return the basic solutions of a small bounded LCP, by trying every partition.

    A singular block is solved by least squares, so a solution set is met but not listed in full.
    """
    M, q = np.asarray(M, float), np.asarray(q, float)
    lb, ub = np.broadcast_to(lb, q.shape).astype(float), np.broadcast_to(ub, q.shape).astype(float)
    choices = [
        [low] if low == high else [b for b in (low, high) if np.isfinite(b)] + [np.nan]
        for low, high in zip(lb, ub, strict=True)
    ]
    found = []
    for choice in itertools.product(*choices):
        x = np.array(choice)
        free = np.isnan(x)
        x[free] = 0
        x[free] = np.linalg.lstsq(M[np.ix_(free, free)], -(M @ x + q)[free], rcond=1e-12)[0]
        error = abs(x - np.clip(x - (M @ x + q), lb, ub)).max(initial=0)
        if error <= tol and not any(np.allclose(x, other, atol=1e-7) for other in found):
            found.append(x)
    return found


def residual(M, q, lb, ub, x):
    """Return the worst violation of complementarity, relative to its row's own terms."""
    assert (x >= lb).all() and (x <= ub).all()
    w = M @ x + q
    excess = np.where(x > lb, np.maximum(w, 0), 0) + np.where(x < ub, np.maximum(-w, 0), 0)
    return (excess / (abs(M) @ abs(x) + abs(q) + 1e-280)).max(initial=0)


def highs(c, A, row_lb, row_ub, lb, ub):
    rows, limits = np.vstack([A, -A]), np.r_[row_ub, -row_lb]
    finite = np.isfinite(limits)
    options = {"time_limit": 10, "presolve": False}
    return linprog(c, rows[finite], limits[finite], bounds=np.c_[lb, ub], options=options)


def true_status(P, q, **rows):
    """Decide by two LPs: one for a feasible point, and one for a falling ray without curvature."""
    if highs(0 * q, **rows).status == 2:
        return "infeasible"
    cone = {name: np.where(np.isinf(rows[name]), rows[name], 0) for name in rows if name != "A"}
    flat = np.zeros(len(q))
    limits = np.r_[cone["row_lb"], flat], np.r_[cone["row_ub"], flat]
    box = np.maximum(cone["lb"], -1), np.minimum(cone["ub"], 1)
    return (
        "unbounded" if highs(q, np.vstack([rows["A"], P]), *limits, *box).fun < -1e-7 else "optimal"
    )


def assert_conditions(problem, x, y, slack=1e-8):
    """Check a QP's first-order conditions to an absolute `slack`, for data of modest size."""
    values = np.append(x, problem.A @ x)
    low, high = np.append(problem.lb, problem.row_lb), np.append(problem.ub, problem.row_ub)
    duals = np.append(problem.P @ x + problem.q - y @ problem.A, y)
    assert (low - slack <= values).all() and (values <= high + slack).all()
    assert (values <= low + slack)[duals > slack].all()
    assert (values >= high - slack)[duals < -slack].all()

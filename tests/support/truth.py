"""Answers and checks that share no code with the package."""

import itertools

import highspy
import numpy as np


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
    points = np.array(list(itertools.product(*choices)))
    is_free = np.isnan(points)
    points[is_free] = 0
    for free in np.unique(is_free, axis=0):  # the partitions that share a block are solved together
        same = (is_free == free).all(axis=1)
        block, right_sides = M[np.ix_(free, free)], -(points[same] @ M.T + q)[:, free]
        points[np.ix_(same, free)] = np.linalg.lstsq(block, right_sides.T, rcond=1e-12)[0].T
    errors = abs(points - np.clip(points - (points @ M.T + q), lb, ub)).max(axis=1, initial=0)
    found = []
    for x in points[errors <= tol]:
        if not any(np.allclose(x, other, atol=1e-7) for other in found):
            found.append(x)
    return found


def residual(M, q, lb, ub, x):
    """Return the worst violation of complementarity, relative to its row's own terms."""
    assert (x >= lb).all() and (x <= ub).all()
    w = M @ x + q
    excess = np.where(x > lb, np.maximum(w, 0), 0) + np.where(x < ub, np.maximum(-w, 0), 0)
    return (excess / (abs(M) @ abs(x) + abs(q) + 1e-280)).max(initial=0)


class PeerLP:
    """A bounded LP in HiGHS. On a tiny one, SciPy's wrapper would take most of the time."""

    def __init__(self, c, lb, ub, **options):
        self._peer = highspy.Highs()
        options = {"output_flag": False, "presolve": "off", "time_limit": 30.0} | options
        for option, value in options.items():
            self._peer.setOptionValue(option, value)
        self._peer.addCols(len(c), c, lb, ub, 0, [], [], [])
        assert self._peer.getNumCol() == len(c)

    def add_rows(self, A, lower, upper):
        (rows, columns), before = np.nonzero(A), self._peer.getNumRow()
        starts = np.searchsorted(rows, np.arange(len(A)))
        limits = (np.full(len(A), each, float) for each in (lower, upper))
        self._peer.addRows(len(A), *limits, len(rows), starts, columns, A[rows, columns])
        assert self._peer.getNumRow() == before + len(A)

    def solve(self):
        """Return a minimiser, from the last basis, or None if there is no feasible point."""
        self._peer.run()
        if self._peer.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None
        assert self._peer.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return np.array(self._peer.getSolution().col_value)


def highs(c, A, row_lb, row_ub, lb, ub):
    """Return the least value of a bounded LP, which is infinite if it has no feasible point."""
    peer = PeerLP(c, lb, ub)
    peer.add_rows(A, row_lb, row_ub)
    return np.inf if (x := peer.solve()) is None else c @ x


def true_status(P, q, **rows):
    """Decide by two LPs: one for a feasible point, and one for a falling ray without curvature."""
    if highs(0 * q, **rows) == np.inf:
        return "infeasible"
    cone = {name: np.where(np.isinf(rows[name]), rows[name], 0) for name in rows if name != "A"}
    flat = np.zeros(len(q))
    limits = np.r_[cone["row_lb"], flat], np.r_[cone["row_ub"], flat]
    box = np.maximum(cone["lb"], -1), np.minimum(cone["ub"], 1)
    return "unbounded" if highs(q, np.vstack([rows["A"], P]), *limits, *box) < -1e-7 else "optimal"


def assert_conditions(problem, x, y, slack=1e-8):
    """Check a QP's first-order conditions to an absolute `slack`, for data of modest size."""
    values = np.append(x, problem.A @ x)
    low, high = np.append(problem.lb, problem.row_lb), np.append(problem.ub, problem.row_ub)
    duals = np.append(problem.P @ x + problem.q - y @ problem.A, y)
    assert (low - slack <= values).all() and (values <= high + slack).all()
    assert (values <= low + slack)[duals > slack].all()
    assert (values >= high - slack)[duals < -slack].all()

"""The public functions: each builds a problem and hands it to the dispatcher."""

from math import inf
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from blockpivot.models.bilevel.problems import Bilevel
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.cones.result import ConeResult
from blockpivot.models.inputs import MatrixLike, as_matrix
from blockpivot.models.problems import LCP, LP, QP, LeastSquares, Problem, require_problem
from blockpivot.models.result import Result
from blockpivot.models.structures.sections import finite
from blockpivot.models.verification.checker import has_rows
from blockpivot.solvers.dispatch.bilevel import methods_for_bilevel, solve_bilevel
from blockpivot.solvers.dispatch.cones import CONE_METHODS, solve_cones
from blockpivot.solvers.dispatch.matrices import solve_problem
from blockpivot.solvers.dispatch.named import methods_for
from blockpivot.solvers.dispatch.operators import solve_by_products
from blockpivot.solvers.dispatch.options import read_limits, read_options
from blockpivot.solvers.driver.small import solve_small
from blockpivot.solvers.engines.least_squares.nmf import Factorization, factorize

# Alternating least squares converges slowly, so `nmf` asks for less and needs a limit.
_NMF_DEFAULTS = {"tol": 1e-5, "max_iter": 1000}


def solve(problem: Problem | SOCP | Bilevel, **options: Any) -> Result:
    """Solve a problem of `blockpivot.models`, and check the answer on its data.

    Options
    -------
    method : str, default "auto"
        One of ``methods(problem)``.
    tol : float, default 1e-9
        The largest violation of a condition, relative to the size of its own terms, and the
        largest error in the objective, relative to the costs that are being decided.
    time_limit : float, optional
        In seconds.
    max_iter : int, optional
        The most pivots; a block pivot counts as one.
    threads : int, optional
        The most threads for this solve. By default as many as BLAS would use, up to 8.
    warm_start : Result or array, optional
        An earlier result, or a point whose active set is the first guess.
    verbose : bool, default False
        Print progress.
    parameters : dict, optional
        Those of a named method, such as ``{"omega": 1.7}`` for "sor".
    """
    if isinstance(problem, Bilevel):
        return solve_bilevel(problem, read_options(options))
    if isinstance(problem, SOCP):
        return solve_cones(problem, read_options(options))
    require_problem(problem, "an SOCP, a Bilevel, or ")
    if isinstance(problem, LCP | QP) and not has_rows(problem):
        matrix, is_qp = (problem.M, False) if isinstance(problem, LCP) else (problem.P, True)
        if small := solve_small(matrix, problem.q, problem.lb, problem.ub, options, is_qp):
            return small
    return solve_problem(problem, read_options(options))


def methods(problem: Problem | SOCP | Bilevel) -> list[str]:
    """Return the names that ``method=`` accepts for this problem."""
    if isinstance(problem, Bilevel):
        return methods_for_bilevel(problem)
    if isinstance(problem, SOCP):
        return list(CONE_METHODS)
    require_problem(problem, "an SOCP, a Bilevel, or ")
    return methods_for(problem)


def solve_lcp(
    M: MatrixLike,
    q: ArrayLike,
    *,
    lb: ArrayLike | None = 0.0,
    ub: ArrayLike | None = inf,
    **options: Any,
) -> Result:
    """Find lb <= x <= ub such that w = Mx + q is >= 0 at lb, <= 0 at ub and 0 in between.

    M is square, dense or sparse. Bounds are scalars or vectors. See `solve` for the options.
    """
    if small := solve_small(M, q, lb, ub, options):
        return small
    if isinstance(M, LinearOperator):
        return solve_by_products(M, q, lb, ub, read_options(options), is_qp=False)
    return solve_problem(LCP(M, q, lb=lb, ub=ub), read_options(options))


def solve_qp(
    P: MatrixLike,
    q: ArrayLike,
    *,
    A: MatrixLike | None = None,
    row_lb: ArrayLike | None = None,
    row_ub: ArrayLike | None = None,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Minimise x'Px/2 + q'x subject to row_lb <= Ax <= row_ub and lb <= x <= ub.

    P is symmetric, with both triangles given, and None is no limit. See `solve` for the options.
    """
    bounds_only = A is None and row_lb is None and row_ub is None
    if bounds_only and (small := solve_small(P, q, lb, ub, options, True)):
        return small
    if isinstance(P, LinearOperator):
        if not bounds_only:
            raise ValueError("a LinearOperator P can have bounds, but no rows")
        return solve_by_products(P, q, lb, ub, read_options(options), is_qp=True)
    problem = QP(P, q, A=A, row_lb=row_lb, row_ub=row_ub, lb=lb, ub=ub)
    return solve_problem(problem, read_options(options))


def solve_lp(
    c: ArrayLike,
    *,
    A: MatrixLike | None = None,
    row_lb: ArrayLike | None = None,
    row_ub: ArrayLike | None = None,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Minimise c'x subject to row_lb <= Ax <= row_ub and lb <= x <= ub.

    None is no limit, so variables are free unless lb says otherwise. See `solve` for the options.
    """
    problem = LP(c, A=A, row_lb=row_lb, row_ub=row_ub, lb=lb, ub=ub)
    return solve_problem(problem, read_options(options))


def solve_socp(
    q: ArrayLike,
    G: MatrixLike,
    h: ArrayLike,
    cones: ArrayLike,
    *,
    P: MatrixLike | None = None,
    A: MatrixLike | None = None,
    row_lb: ArrayLike | None = None,
    row_ub: ArrayLike | None = None,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    **options: Any,
) -> ConeResult:
    """Minimise x'Px/2 + q'x subject to rows and bounds as in `solve_qp`, and to cones.

    `cones` lists sizes, which cut Gx + h into consecutive blocks (t, u), each with |u| <= t.
    `models.SOCP` gives the signs of the result's `cone_duals`. See `solve` for the options.
    """
    problem = SOCP(q, G, h, cones, P=P, A=A, row_lb=row_lb, row_ub=row_ub, lb=lb, ub=ub)
    return solve_cones(problem, read_options(options))


def least_squares(
    C: MatrixLike,
    d: ArrayLike,
    *,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Minimise |Cx - d|^2 / 2 subject to lb <= x <= ub, where None is no limit.

    If d has k columns, so has x, and the objective is their sum. See `solve` for the options.
    """
    return solve_problem(LeastSquares(C, d, lb=lb, ub=ub), read_options(options))


def nmf(
    A: MatrixLike,
    rank: int,
    *,
    start: ArrayLike | None = None,
    penalty: float = 0.0,
    seed: int | None = 0,
    **options: Any,
) -> Factorization:
    """Find nonnegative W and H of this inner dimension, with W @ H near the dense or sparse A.

    `start` is a first W; by default it is random. `penalty` times the squared norms of W and H is
    added. The options are `tol` (1e-5), `time_limit`, `max_iter` (1000) and `verbose`.
    """
    settings = read_limits(_NMF_DEFAULTS | options)
    A = as_matrix("A", A)
    if not (isinstance(rank, Integral) and 1 <= rank <= min(A.shape)):
        raise ValueError(f"rank must be an integer from 1 to {min(A.shape)}, not {rank!r}")
    shape = A.shape[0], int(rank)
    W = (
        np.random.default_rng(seed).random(shape)
        if start is None
        else as_matrix("start", np.asarray(start))
    )
    if W.shape != shape or W.min() < 0:
        raise ValueError(f"start must be nonnegative, and have the shape {shape}")
    return factorize(A, W, finite("nmf", "penalty", penalty, 0), settings.tol, settings.budget())

"""The public functions: each builds a problem and hands it to the dispatcher."""

from math import inf
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from blockpivot.models.bilevel.problems import Bilevel
from blockpivot.models.inputs import MatrixLike, as_mask, as_vector
from blockpivot.models.path import ParametricLCP, Path
from blockpivot.models.problems import LCP, LP, QP, LeastSquares, Problem
from blockpivot.models.result import Result
from blockpivot.models.verification import crossed_limits
from blockpivot.solvers.bilevel.levels import methods_for_bilevel, solve_bilevel
from blockpivot.solvers.dispatch import run
from blockpivot.solvers.methods import methods_for
from blockpivot.solvers.parametric.path import follow
from blockpivot.solvers.settings import Settings
from blockpivot.solvers.small import solve_small


def solve(problem: Problem | Bilevel, **options: Any) -> Result:
    """Solve a problem of `blockpivot.models`, and check the answer on its data.

    Options
    -------
    method : str, default "auto"
        One of ``methods(problem)``.
    tol : float, default 1e-9
        The largest violation of a condition, relative to the size of its own terms.
    time_limit : float, optional
        In seconds.
    max_iter : int, optional
        The most pivots; a block pivot counts as one.
    warm_start : Result or array, optional
        An earlier result, or a point whose active set is the first guess.
    verbose : bool, default False
        Print progress.
    """
    if isinstance(problem, Bilevel):
        return solve_bilevel(problem, Settings.from_options(options))
    _require_problem(problem)
    return run(problem, Settings.from_options(options))


def methods(problem: Problem | Bilevel) -> list[str]:
    """Return the names that ``method=`` accepts for this problem."""
    if isinstance(problem, Bilevel):
        return methods_for_bilevel(problem)
    _require_problem(problem)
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
    return solve_small(M, q, lb, ub, options) or run(
        LCP(M, q, lb=lb, ub=ub), Settings.from_options(options)
    )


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
    problem = QP(P, q, A=A, row_lb=row_lb, row_ub=row_ub, lb=lb, ub=ub)
    return run(problem, Settings.from_options(options))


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
    return run(problem, Settings.from_options(options))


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
    return run(LeastSquares(C, d, lb=lb, ub=ub), Settings.from_options(options))


def solution_path(
    problem: LCP,
    *,
    q: ArrayLike,
    start: float = 0.0,
    stop: float = inf,
    irreversible: ArrayLike = (),
    **options: Any,
) -> Path:
    """Follow the solution as the problem's q becomes q + t * `q`, for t from `start` to `stop`.

    The variables listed in `irreversible` never fall: they stay where they are, with w >= 0, as
    plastic strains do. The options are `tol`, `time_limit`, `max_iter` and `verbose`.
    """
    if not isinstance(problem, LCP):
        raise TypeError(
            f"problem must be an LCP of blockpivot.models, not {type(problem).__name__}"
        )
    settings, n = Settings.limits_only(options), len(problem.q)
    if not (isinstance(start, Real) and isinstance(stop, Real) and abs(start) < inf >= abs(stop)):
        raise ValueError(f"start must be finite and stop a number, not {start!r} and {stop!r}")
    if crossed := crossed_limits(problem):
        raise ValueError(crossed)
    family = ParametricLCP(problem, as_vector("q", q, n), as_mask("irreversible", irreversible, n))
    return follow(family, float(start), float(stop), settings.tol, settings.budget())


def _require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be an LCP, QP, LP, LeastSquares or Bilevel of blockpivot.models, "
            f"not {type(problem).__name__}"
        )

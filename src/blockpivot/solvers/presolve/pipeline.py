"""Solve a program, as a problem with bounds only if its rows allow, and check the answer."""

from dataclasses import replace
from math import sqrt
from time import perf_counter

import numpy as np

from blockpivot.models.inputs import INFINITE_BOUND, Vector, as_matrix
from blockpivot.models.problems import QP, LeastSquares
from blockpivot.models.result import Result
from blockpivot.models.rows import bound_multipliers
from blockpivot.models.scans import is_diagonally_dominant
from blockpivot.models.status import Status
from blockpivot.solvers.convexity import is_convex
from blockpivot.solvers.dispatch import run
from blockpivot.solvers.presolve.absolute_values import AbsoluteValues
from blockpivot.solvers.presolve.checks import (
    optimality_residuals,
    proves_infeasible,
    proves_unbounded,
    remoteness,
)
from blockpivot.solvers.presolve.definitions import Substitution, find_definitions
from blockpivot.solvers.presolve.objective import reduced_problem
from blockpivot.solvers.presolve.program import (
    Answer,
    Duals,
    Program,
    ReductionError,
    Start,
)
from blockpivot.solvers.presolve.row_bounds import RowBounds
from blockpivot.solvers.settings import Settings

# Limits such as 0.1 x >= 0.03 and x <= 0.3 cross by rounding. A loose `tol` forgives no more.
_FORGIVEN_CROSSING = 1e-9


def solve_program(program: Program, settings: Settings, start: Start | None = None) -> Answer:
    """Return an answer whose status holds for the program itself."""
    split = AbsoluteValues(program)
    if split.found:
        return split.restore(_solve_program(split.program, settings, start))
    return _solve_program(program, settings, start)


def _solve_program(program: Program, settings: Settings, start: Start | None) -> Answer:
    began = perf_counter()
    if (program.lb > program.ub).any():
        return Answer(Status.INFEASIBLE, "A lower bound exceeds its upper bound.")
    # Overflow is caught where the reduced problem checks its data.
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            bounds, substitution = _reduce_rows(program, min(settings.tol, _FORGIVEN_CROSSING) / 2)
            if substitution is None:
                return _conflict_answer(program, bounds, perf_counter() - began)
            problem = _bounded_problem(program, bounds, substitution)
    except ReductionError:
        return _solve_with_rows(program, settings, start, perf_counter() - began)
    presolve_time = perf_counter() - began
    if settings.log:
        settings.log(
            f"presolve: {len(program.row_lb) - len(substitution.rows)} rows became bounds and "
            f"{len(substitution.rows)} defined a variable, in {presolve_time:.3g} s"
        )

    limit = settings.time_limit
    result = run(
        problem,
        replace(
            settings,
            time_limit=None if limit is None else max(limit - presolve_time, 0.0),
            warm_start=_starting_point(start, bounds, substitution),
            # Substituting keeps a convex objective convex, and a diagonal one shows that at once.
            convex=is_diagonally_dominant(as_matrix("P", program.P)) or None,
        ),
    )
    answer = Answer(result.status, result.message, result.method, result.iterations, presolve_time)
    if result.status == Status.UNBOUNDED:
        _restore_ray(answer, result, program, substitution, settings.tol)
    elif result.x is not None:
        _restore_point(answer, result, program, bounds, substitution)
        _settle_status(answer, result, program, settings.tol)
    if answer.status in (Status.FAILED, Status.INACCURATE) and len(substitution.rows):
        # Substitution can cost accuracy that the rows themselves still have.
        left = None if limit is None else max(limit - (perf_counter() - began), 0.0)
        second = _solve_with_rows(program, replace(settings, time_limit=left), None, presolve_time)
        if second.status in (Status.OPTIMAL, Status.UNBOUNDED):
            return second
    return answer


def _solve_with_rows(
    program: Program, settings: Settings, start: Start | None, presolve_time: float
) -> Answer:
    p = program
    problem = QP(p.P, p.q, A=p.A, row_lb=p.row_lb, row_ub=p.row_ub, lb=p.lb, ub=p.ub)
    earlier = start.result if start else None  # CVXPY keeps a problem's shape between solves
    result = run(problem, replace(settings, warm_start=earlier))
    return answer_of(result, p, presolve_time)


def answer_of(result: Result, p: Program, presolve_time: float = 0.0) -> Answer:
    """Read the result of the program itself, rows and all."""
    answer = Answer(result.status, result.message, result.method, result.iterations, presolve_time)
    if result.status == Status.UNBOUNDED:
        answer.ray = result.certificate
    elif result.certificate is not None:
        answer.duals = Duals(result.certificate, bound_multipliers(p.A, result.certificate))
    elif result.x is not None:
        assert result.row_duals is not None and result.bound_duals is not None
        answer.x, answer.residuals = result.x, result.residuals
        answer.duals = Duals(result.row_duals, result.bound_duals)
        if result.status == Status.OPTIMAL:
            # CVXPY hands x to the user, who may change it.
            kept = replace(result, x=result.x.copy(), row_duals=result.row_duals.copy())
            answer.restart = Start(result.x.copy(), result.x == p.lb, result.x == p.ub, kept)
    return answer


def _reduce_rows(program: Program, tol: float) -> tuple[RowBounds, Substitution | None]:
    """Account for every row as a bound or a definition; no substitution means a conflict."""
    bounds = RowBounds(program, tol)
    bounds.absorb_singletons()
    free = np.isinf(bounds.lb) & np.isinf(bounds.ub)
    rows, defined = find_definitions(program, bounds.open_rows, free)
    bounds.open_rows[rows] = False
    if bounds.open_rows.any():
        priced = program.curved_columns()
        priced[program.A[rows].indices] = True
        bounds.propagate(priced)
    if bounds.conflict:
        return bounds, None
    if bounds.open_rows.any():
        raise ReductionError("some rows are neither bounds nor definitions")
    return bounds, Substitution(program, rows, defined)


def _bounded_problem(
    program: Program, bounds: RowBounds, substitution: Substitution
) -> QP | LeastSquares:
    lb, ub = bounds.lb[substitution.kept], bounds.ub[substitution.kept]
    if lb.max() >= INFINITE_BOUND or ub.min() <= -INFINITE_BOUND:
        raise ReductionError(f"a bound forces a variable beyond {INFINITE_BOUND:g} in size")
    try:
        return reduced_problem(program, substitution, lb, ub)
    except ValueError as error:
        raise ReductionError("substituting the equalities overflows") from error


def _starting_point(
    start: Start | None, bounds: RowBounds, substitution: Substitution
) -> Vector | None:
    """Return the previous point, moved along with the bounds that held it."""
    if start is None or len(start.x) != len(bounds.lb):
        return None
    x = np.where(start.at_lower, bounds.lb, np.where(start.at_upper, bounds.ub, start.x))
    return np.where(abs(x) < INFINITE_BOUND, x, start.x)[substitution.kept]


def _conflict_answer(program: Program, bounds: RowBounds, presolve_time: float) -> Answer:
    assert bounds.conflict is not None
    if not proves_infeasible(program, bounds.conflict):
        message = "Some limits conflict, but by no more than rounding. Widen them, or raise tol."
        return Answer(Status.FAILED, message, presolve_time=presolve_time)
    message = "No point meets all the limits."
    return Answer(Status.INFEASIBLE, message, presolve_time=presolve_time, duals=bounds.conflict)


def _restore_ray(
    answer: Answer, result: Result, program: Program, substitution: Substitution, tol: float
) -> None:
    assert result.x is not None and result.certificate is not None
    ray = substitution.expand(result.certificate, ray=True)
    terms = substitution.value_terms(ray, ray=True)
    if proves_unbounded(program, substitution.expand(result.x), ray, terms, tol):
        answer.ray = ray
    else:
        answer.status = Status.FAILED
        answer.message = (
            "The problem looks unbounded, but the ray does not prove it. Rescale it, or give "
            f"its variables bounds below {INFINITE_BOUND:g} in size."
        )


def _restore_point(
    answer: Answer, result: Result, program: Program, bounds: RowBounds, substitution: Substitution
) -> None:
    """Fill in the values, and derive the duals and residuals from the program's own data."""
    assert result.x is not None
    x = substitution.expand(result.x)
    at_lower, at_upper = x == bounds.lb, x == bounds.ub
    gradient = program.P @ x + program.q
    row_duals = np.zeros(len(program.row_lb))
    row_duals[substitution.rows] = substitution.multipliers(gradient)
    rest = gradient - row_duals @ program.A
    duals = Duals(row_duals, np.where(np.where(rest > 0, at_lower, at_upper), rest, 0.0))
    bounds.restore(duals)

    sizes = abs(program.P)

    def gradient_terms(point: Vector) -> Vector:
        return substitution.gradient_terms(sizes @ substitution.value_terms(point) + abs(program.q))

    terms, kept = gradient_terms(x), substitution.kept
    move = np.where((at_lower | at_upper)[kept], 0.0, result.x)
    terms_at_rest = gradient_terms(substitution.expand(result.x - move))
    answer.x, answer.duals = x, duals
    answer.residuals = optimality_residuals(program, x, duals, terms)
    answer.residuals["gap"] = max(
        result.residuals.get("gap", 0.0), remoteness(move, terms[kept], terms_at_rest[kept])
    )
    if np.isfinite(x).all():
        answer.restart = Start(x.copy(), at_lower, at_upper)


def _settle_status(answer: Answer, result: Result, program: Program, tol: float) -> None:
    """Keep a claim of optimality only if it holds on the program."""
    solved = result.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL)
    limits = dict.fromkeys(answer.residuals, tol) | {"gap": sqrt(tol)}
    if solved and any(answer.residuals[name] > limit for name, limit in limits.items()):
        answer.status = Status.INACCURATE
        answer.message = (
            "The presolved problem was solved, but its answer misses the tolerance on the "
            "original data; see the residuals. Try to rescale the problem."
        )
    elif result.status == Status.LOCALLY_OPTIMAL and is_convex(QP(program.P, program.q)):
        # Rounding in the substitution can tip a singular Hessian below zero.
        answer.status, answer.message = Status.OPTIMAL, "The optimality conditions hold."

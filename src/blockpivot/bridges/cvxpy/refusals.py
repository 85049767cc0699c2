"""Say which part of a model is beyond this solver. SolverError lets `solver_path` move on."""

from collections.abc import Callable
from typing import Any

from cvxpy import Minimize, Problem
from cvxpy.error import SolverError
from cvxpy.problems.problem_form import ProblemForm

from blockpivot.bridges.cvxpy.naming import listing, name_constraint, quote


def unsupported_class(problem: Any, accepts: Callable[[Any], bool]) -> SolverError:
    """Return the error for a problem that is not a continuous QP, found by trying its parts."""
    discrete = [
        f"variable {variable.name()}"
        for variable in problem.variables()
        if variable.attributes["integer"] or variable.attributes["boolean"]
    ]
    if discrete:
        return SolverError(
            f"BLOCKPIVOT does not support integer or boolean variables: {listing(discrete)}."
        )
    semidefinite = [
        f"variable {variable.name()}"
        for variable in problem.variables()
        if variable.attributes["PSD"] or variable.attributes["NSD"]
    ]
    if semidefinite:
        return SolverError(
            f"BLOCKPIVOT does not support semidefinite variables: {listing(semidefinite)}."
        )
    if not accepts(ProblemForm(Problem(problem.objective))):
        return SolverError(
            f"BLOCKPIVOT needs a linear or quadratic objective, not {quote(problem.objective)}. "
            "For least squares, write sum_squares(r) in place of norm(r) or norm(r)**2."
        )
    nonlinear = (
        name_constraint(constraint, position)
        for position, constraint in enumerate(problem.constraints)
        if not accepts(ProblemForm(Problem(Minimize(0), [constraint])))
    )
    return SolverError(f"BLOCKPIVOT needs linear constraints, unlike {listing(nonlinear)}.")

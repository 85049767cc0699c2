"""The solver object that ends CVXPY's chain of reductions, and its registration."""

from dataclasses import replace
from functools import wraps
from typing import Any

import cvxpy.settings as keys
import numpy as np
from cvxpy import SOC, Constraint, Problem
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers import nlp_solving_chain
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC, SOLVER_MAP_NLP, SOLVER_MAP_QP
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
from cvxpy.utilities.solver_context import SolverInfo

from blockpivot.bridges.cvxpy.checking import checks, refusals
from blockpivot.bridges.cvxpy.checking.bounds import with_declared_bounds
from blockpivot.bridges.cvxpy.compiled.answer import CompiledAnswer
from blockpivot.bridges.cvxpy.compiled.cones import ConeRows, has_cones
from blockpivot.bridges.cvxpy.compiled.layout import Layout
from blockpivot.bridges.cvxpy.compiled.program import ready_to_solve
from blockpivot.bridges.cvxpy.compiled.reading import read_program, require_numbers
from blockpivot.bridges.cvxpy.compiled.writing import write_solution
from blockpivot.bridges.cvxpy.identity import NAME, Identity
from blockpivot.bridges.cvxpy.nlp.multistart import solve_nonlinear
from blockpivot.bridges.cvxpy.nlp.plain_problem import is_smooth
from blockpivot.bridges.cvxpy.nlp.solver import NonlinearBlockPivot
from blockpivot.bridges.cvxpy.options import read_settings
from blockpivot.bridges.cvxpy.user_model import find_model, note_problem
from blockpivot.models.problems import QP
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.cones import solve_cones
from blockpivot.solvers.dispatch.matrices import solve_problem
from blockpivot.solvers.driver.warm_start import WarmStartCache

_LAST_WITH_CONES = f"{NAME} cones"


class BlockPivot(Identity, QpSolver):
    """Holds no state: what one problem keeps between solves is in its `solver_cache`."""

    BOUNDED_VARIABLES = True
    # As a QP solver it is always given the quadratic objective, and the rows as they were compiled.
    SUPPORTED_CONSTRAINTS = (*QpSolver.SUPPORTED_CONSTRAINTS, SOC)

    def can_solve(self, problem_form: Any) -> bool:
        """Accept a continuous QP, with or without second-order cones, and raise at anything else.

        CVXPY asks only when this solver was named, and its own refusal would not say why.
        """
        problem = note_problem(problem_form)
        if problem is not None:
            refusals.require_continuous(problem)
            refusals.require_compilable_bounds(problem)
        supported = super().can_solve(problem_form)
        if not supported and problem is not None:
            is_geometric = getattr(problem_form, "_gp", False)
            # CVXPY counts constant atoms too. If only those are at fault, compiling will tell.
            refusals.require_second_order(problem, is_geometric, is_smooth)
            return True
        return supported

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the data for `solve_via_data`, and no inverse data.

        The base class would cut the rows into two matrices, only for us to join them again.
        """
        program, offset = read_program(problem)
        program = with_declared_bounds(program, problem)
        return {
            "program": program,
            keys.OFFSET: offset,
            keys.PARAM_PROB: problem,
            keys.DIMS: problem.cone_dims,
            "n_ineq": problem.cone_dims.nonneg,
            keys.LOWER_BOUNDS: program.lb,
            keys.UPPER_BOUNDS: program.ub,
        }, {}

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> Solution:
        settings = read_settings(solver_opts or {}, warm_start, verbose)
        cache = {} if solver_cache is None else solver_cache
        program, offset = data["program"], data[keys.OFFSET]
        layout = Layout(data[keys.PARAM_PROB], find_model(cache))
        require_numbers(program, offset, layout)

        budget = settings.budget()
        if has_cones(layout.compiled):
            result = _solve_with_cones(program, layout, settings, budget, cache, warm_start)
        else:
            kept = cache.pop(NAME, None) if warm_start else None  # no two threads share it
            kept = kept or WarmStartCache(warms_named_methods=True)
            result = solve_problem(ready_to_solve(program), settings, kept, budget)
            cache[NAME] = kept
        answer = CompiledAnswer.of(result, program)
        solution = write_solution(answer, program, offset, layout, budget)
        if _check_on_model(answer, solution, program, layout, settings.tol):
            solution = write_solution(answer, program, offset, layout, budget)
        if settings.log:
            message = solution.attr[keys.EXTRA_STATS]["message"]
            settings.log(f"on CVXPY's data: {answer.status}. {message}")
        return solution

    def invert(self, solution: Solution, inverse_data: Any) -> Solution:
        """Return a copy for the chain to rewrite; the solution is already in CVXPY's terms."""
        duals = dict(solution.dual_vars)
        return Solution(
            solution.status, solution.opt_val, dict(solution.primal_vars), duals, solution.attr
        )


def _solve_with_cones(
    program: QP,
    layout: Layout,
    settings: Settings,
    budget: Budget,
    cache: dict[str, Any],
    warm_start: bool,
) -> Result:
    cones = ConeRows.of(layout.compiled)
    problem = cones.problem(program)
    # A problem that is not DPP is compiled anew, and may then have other sizes.
    sizes = len(problem.q), len(problem.row_lb), len(problem.h)
    last_sizes, last = cache.pop(_LAST_WITH_CONES, (None, None))
    if warm_start and sizes == last_sizes:
        settings = replace(settings, warm_start=last)
    result = solve_cones(problem, settings, budget)
    if result.status == Status.OPTIMAL:
        cache[_LAST_WITH_CONES] = sizes, replace(result, x=np.array(result.x), _problem=None)
    return cones.in_compiled_rows(result)


def _check_on_model(
    answer: CompiledAnswer, solution: Solution, program: QP, layout: Layout, tol: float
) -> bool:
    """Raise if the model is not the one that was solved. Tell whether the answer was amended."""
    model, compiled = layout.model, layout.compiled
    if model is None or model.chain is None:
        return False
    if has_cones(compiled) and answer.status in (Status.OPTIMAL, Status.INACCURATE):
        return checks.check_with_cones(model, compiled, program, answer, solution.opt_val, tol)
    if not checks.check_is_due(compiled):
        return False
    if answer.ray is not None:
        checks.check_ray(model, compiled, program, answer.ray, tol)
    elif answer.x is not None and answer.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL):
        checks.check_point(model, compiled, program, answer.x, solution.opt_val, tol)
        checks.note_passed(compiled, model)
    elif answer.x is not None and answer.status == Status.INACCURATE:
        checks.check_point(model, compiled, program, answer.x, None, tol)
    return False


def register() -> None:
    # The lists that CVXPY picks a default from are left alone.
    SOLVER_MAP_QP[NAME] = SOLVER_MAP_CONIC[NAME] = BlockPivot()  # gp=True looks in the second
    SOLVER_MAP_NLP[NAME] = NonlinearBlockPivot()
    Problem.register_solve("blockpivot", _solve_method)
    _decline_derived_bounds()
    _take_over_nonlinear_solves()


def _take_over_nonlinear_solves() -> None:
    """See the user's own problem when `nlp=True` names this solver.

    CVXPY shows a nonlinear solver only what is left after it has dropped some parts.
    """
    solve = nlp_solving_chain.solve_nlp

    @wraps(solve)
    def with_whole_problem(problem: Any, solver: Any, *arguments: Any, **keywords: Any) -> Any:
        if not (isinstance(solver, str) and solver.upper() == NAME):
            return solve(problem, solver, *arguments, **keywords)
        return solve_nonlinear(
            problem, lambda plain, options: solve(plain, NAME, *arguments, **options), keywords
        )

    nlp_solving_chain.solve_nlp = with_whole_problem
    # A cone lacks this test, so CVXPY would end in an AttributeError before it asks any solver.
    if not hasattr(Constraint, "is_dnlp"):
        Constraint.is_dnlp = refusals.refuse_with_nlp


def _decline_derived_bounds() -> None:
    """Keep CVXPY from deriving bounds for its auxiliary variables, for this solver only.

    A solver that takes attribute bounds gets derived ones too, and CVXPY 1.9 gets those wrong: it
    bounds pos(1 - multiply(y, X @ w)) to exactly 1 for a free w, which changes the optimum.
    """
    describe = SolverInfo.__init__

    @wraps(describe)
    def without_derived_bounds(self: Any, *arguments: Any, **keywords: Any) -> None:
        describe(self, *arguments, **keywords)
        if keywords.get("solver") == NAME:
            self.solver_supports_bounds = False

    SolverInfo.__init__ = without_derived_bounds


def _solve_method(problem: Any, solver: Any = None, *arguments: Any, **keywords: Any) -> Any:
    """Solve by name, so that both spellings share one compilation and one warm start."""
    if solver is not None and str(solver).upper() != NAME:
        raise ValueError(f"method='blockpivot' contradicts solver={solver!r}; give only one")
    return problem.solve(NAME, *arguments, **keywords)

"""The solver behind `nlp=True`. It gets a plain problem, and one start."""

from typing import Any

import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp
from cvxpy import SolverError
from cvxpy.constraints import Equality, Inequality, Zero
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.nlp_solvers.nlp_solver import NLPsolver, Oracles

from blockpivot.bridges.cvxpy.checking.refusals import require_continuous
from blockpivot.bridges.cvxpy.compiled.naming import listing, quote
from blockpivot.bridges.cvxpy.compiled.writing import STATUSES, is_nearly_optimal
from blockpivot.bridges.cvxpy.identity import Identity
from blockpivot.bridges.cvxpy.options import read_settings
from blockpivot.models.inputs import Matrix, Vector, as_bounds
from blockpivot.models.nonlinear.problems import NLP, Domain
from blockpivot.models.status import Status
from blockpivot.solvers.dispatch.nonlinear import dispatch_nlp

# CVXPY has no words for "local": as with Ipopt, its statuses here are local ones.
_STATUSES = STATUSES | {
    Status.LOCALLY_OPTIMAL: keys.OPTIMAL,
    Status.LOCALLY_INFEASIBLE: keys.INFEASIBLE_INACCURATE,
}


class NonlinearBlockPivot(Identity, NLPsolver):
    def apply(self, problem: Any) -> tuple[dict[str, Any], Any]:
        """Refuse what CVXPY would drop here, should a problem arrive that was not made plain."""
        dropped = [
            *(each for each in problem.constraints if not isinstance(each, Equality | Inequality)),
            *(each for each in problem.variables() if each.parameters()),
        ]
        require_continuous(problem)
        if dropped:
            raise SolverError(f"BLOCKPIVOT would not see all of {listing(map(quote, dropped))}.")
        return super().apply(problem)

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        settings = read_settings(solver_opts or {}, warm_start, verbose)
        result = dispatch_nlp(_program(data), settings)
        return {"result": result, "constraints": data["problem"].constraints}

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Solution:
        result = solution["result"]
        status = _STATUSES.get(result.status)
        far = result.status == Status.INACCURATE and not is_nearly_optimal(result.residuals)
        if status is None or far or (status in keys.SOLUTION_PRESENT and result.x is None):
            raise SolverError(f"BLOCKPIVOT failed. {result.message}")
        extra = {
            name: getattr(result, name) for name in ("status", "message", "method", "residuals")
        }
        attributes = {
            keys.SOLVE_TIME: result.solve_time,
            keys.NUM_ITERS: result.iterations,
            keys.EXTRA_STATS: extra,
        }
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, attributes)
        values = {}
        for key, offset in inverse_data.var_offsets.items():
            shape = inverse_data.var_shapes[key]
            values[key] = result.x[offset : offset + int(np.prod(shape))].reshape(shape, order="F")
        duals, offset = {}, 0
        for constraint in solution["constraints"] if result.row_duals is not None else ():
            dual = result.row_duals[offset : offset + constraint.size]
            dual = 0.0 - dual if isinstance(constraint, Zero) else dual
            duals[constraint.id] = dual.reshape(constraint.shape, order="F")
            offset += constraint.size
        return Solution(status, result.objective, values, duals, attributes)


def _program(data: dict[str, Any]) -> NLP:
    """Return the NLP that CVXPY's oracles evaluate."""
    problem, n, m = data["problem"], len(data["x0"]), len(data["cl"])
    oracles = Oracles(problem, verbose=False)

    # The derivative oracles ignore their x, and use that of the last evaluation.
    def rows(x: Vector) -> Vector:
        return np.array(oracles.constraints(x), dtype=float) if m else np.empty(0)

    def gradient(x: Vector) -> Vector:
        oracles.objective(x)
        return np.array(oracles.gradient(x), dtype=float)

    def jacobian(x: Vector) -> Matrix:
        if not len(rows(x)):
            return sp.csr_array((0, n))
        return sp.csr_array((np.array(oracles.jacobian(x)), oracles.jacobianstructure()), (m, n))

    def hessian(x: Vector, y: Vector) -> Matrix:
        gradient(x)
        jacobian(x)
        values = np.array(oracles.hessian(x, -y, 1.0))
        i, j = (np.asarray(each, dtype=np.intp) for each in oracles.hessianstructure())
        below = i > j
        places = np.append(i, j[below]), np.append(j, i[below])
        return sp.csr_array((np.append(values, values[below]), places), (n, n))

    lb, ub = as_bounds(data["lb"], data["ub"], n)
    affine = [np.full(each.size, each.args[0].is_affine()) for each in problem.constraints]
    return NLP(
        Domain(np.clip(np.asarray(data["x0"], dtype=float), lb, ub), lb, ub),
        lambda x: float(oracles.objective(x)),
        gradient,
        rows,
        jacobian,
        hessian,
        *as_bounds(data["cl"], data["cu"], m),
        np.concatenate([np.empty(0, dtype=bool), *affine]),
    )

"""Find the problem as the user wrote it, which CVXPY does not hand to a solver.

A solver sees it once, when asked whether it can solve it, and later receives that problem's own
cache, by which it can be recognised. CVXPY's private attributes are read here only. If they move,
solves still work, but are checked on the compiled data alone, which messages then show too.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from blockpivot.bridges.cvxpy.evaluation import dense
from blockpivot.models.inputs import Vector

_CACHE_KEY = "BLOCKPIVOT model"
_awaiting_solve: WeakValueDictionary[int, Any] = WeakValueDictionary()


@dataclass(frozen=True, slots=True, eq=False)
class UserModel:
    """The parts of a problem. The problem itself would make a reference cycle with its cache."""

    objective: Any
    constraints: list[Any]
    variables: list[Any]
    parameters: list[Any]
    chain: Any

    @staticmethod
    def of(problem: Any, chain: Any) -> "UserModel":
        leaves = problem.variables(), problem.parameters()
        return UserModel(problem.objective, problem.constraints, *leaves, chain)

    @property
    def is_geometric(self) -> bool:
        """Whether the compiled problem is in the logarithms of the variables."""
        return any(type(reduction) is Dgp2Dcp for reduction in self.chain.reductions)

    def values(self, compiled: Any, x: Vector) -> dict[int, np.ndarray]:
        """Return the values of the variables by id, at a point of the compiled problem."""
        found = {}
        for variable in compiled.variables:
            first = compiled.var_id_to_col[variable.id]
            found[variable.id] = x[first : first + variable.size].reshape(variable.shape, order="F")
        for reduction in reversed(self.chain.reductions):
            if type(reduction) is Dgp2Dcp:
                logs = reduction.var_id_map.items()
                found = {own: np.exp(dense(found[new])) for own, (new,) in logs if new in found}
            else:
                found = reduction.var_forward(found)
        return {
            each.id: dense(found[each.id]) if each.id in found else np.zeros(each.shape)
            for each in self.variables
        }

    def compiled_ids(self) -> dict[int, list[int]]:
        """Return the new ids of the variables that the latest compilation replaced."""
        return {} if self.chain is None else self.chain.compose_var_id_map()


def note_problem(problem_form: Any) -> Any:
    """Remember the problem that is about to be compiled, and return it, or None."""
    problem = getattr(problem_form, "_problem", None)
    if problem is not None:
        _awaiting_solve[id(problem)] = problem
    return problem


def find_model(solver_cache: dict[str, Any]) -> UserModel | None:
    """Return the model of the problem that owns this cache."""
    if _CACHE_KEY not in solver_cache:
        # A list of references is safe to walk while other threads compile.
        for reference in _awaiting_solve.valuerefs():
            problem = reference()
            if problem is not None and getattr(problem, "_solver_cache", None) is solver_cache:
                chain = getattr(getattr(problem, "_cache", None), "solving_chain", None)
                solver_cache[_CACHE_KEY] = UserModel.of(problem, chain)
                _awaiting_solve.pop(id(problem), None)
    return solver_cache.get(_CACHE_KEY)

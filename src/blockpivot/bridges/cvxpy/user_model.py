"""Find the problem as the user wrote it, which CVXPY does not hand to a solver.

A solver sees it once, when asked whether it can solve it, and later receives that problem's own
cache, by which it can be recognised. CVXPY's private attributes are read here only. If they move,
solves still work, and messages show the compiled constraints instead.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

_CACHE_KEY = "BLOCKPIVOT model"
_awaiting_solve: WeakValueDictionary[int, Any] = WeakValueDictionary()


@dataclass(frozen=True, slots=True, eq=False)
class UserModel:
    """The parts of a problem. The problem itself would make a reference cycle with its cache."""

    objective: Any
    constraints: list[Any]
    variables: list[Any]
    chain: Any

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
                solver_cache[_CACHE_KEY] = UserModel(
                    problem.objective, problem.constraints, problem.variables(), chain
                )
                _awaiting_solve.pop(id(problem), None)
    return solver_cache.get(_CACHE_KEY)

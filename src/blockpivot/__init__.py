"""Exact, fast solvers for complementarity, quadratic, bilevel and nonlinear problems."""

from blockpivot import _moved, models
from blockpivot._api import (
    least_squares,
    methods,
    nmf,
    solve,
    solve_lcp,
    solve_lp,
    solve_qp,
    solve_socp,
)
from blockpivot._batches import solve_many
from blockpivot._nonlinear import minimize, solve_mcp
from blockpivot._paths import solution_path
from blockpivot._solver import Solver
from blockpivot._structures import holonomic, pushover, solve_contact
from blockpivot._version import __version__
from blockpivot.models.result import Result
from blockpivot.models.status import Status

_moved.register()

__all__ = [
    "Result",
    "Solver",
    "Status",
    "__version__",
    "holonomic",
    "least_squares",
    "methods",
    "minimize",
    "models",
    "nmf",
    "pushover",
    "solution_path",
    "solve",
    "solve_contact",
    "solve_lcp",
    "solve_lp",
    "solve_many",
    "solve_mcp",
    "solve_qp",
    "solve_socp",
]

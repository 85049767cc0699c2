"""What a method for nonlinear complementarity is given, and what it offers to the verifier."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.nonlinear.problems import MCP
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.stopping import check_deadline


class MCPPoint:
    """A point of the domain, with w = F(x). Its Jacobian is evaluated once, and only if needed."""

    def __init__(self, problem: MCP, x: Vector) -> None:
        self._problem, self.x = problem, problem.domain.clip(x)
        self.w = problem.function(self.x)

    @cached_property
    def jacobian(self) -> Matrix:
        J = self._problem.jacobian(self.x)
        # An infinite slope at a bound, as of a square root, says nothing about the step to take.
        values = J.data if sp.issparse(J) else J
        values[~np.isfinite(values)] = 0
        return J

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.w).all())


@dataclass
class MCPContext:
    """One solve. A method sets `method`, the name that the result will carry."""

    problem: MCP
    tol: float
    budget: Budget
    method: str
    evaluations: int = 0
    first_finite: MCPPoint | None = None
    """What is reported if the solve ends before any point is examined, as in the first Jacobian."""
    tries_auto: bool = True
    """False once `auto` has used up its long turn on a step's LCP, as it would on the next ones."""
    dead_ends: set[tuple[int, ...]] = field(default_factory=set)
    """The sets of the domain's bounds against which all of a start's proximal rounds ended."""

    def at(self, x: Vector) -> MCPPoint:
        """Evaluate F. The first evaluation is made whatever the time, to have a point to report."""
        if self.evaluations:
            check_deadline()
        self.evaluations += 1
        point = MCPPoint(self.problem, x)
        if self.first_finite is None and point.is_finite():
            self.first_finite = point
        return point


@dataclass(slots=True)
class MCPCandidate:
    """An iterate. A method offers each one, and leaves it to the verifier to say when to stop."""

    point: MCPPoint
    stage: str
    """What the method is doing, for the log."""
    is_moving: bool = False
    """Set by a damped method until its steps vanish. Damping would hide a drift to infinity."""
    set_aside: bool = False
    """The verifier's reply: this start led to a doubtful root, so go on from another."""


MCPMethod = Callable[[MCPContext], Iterator[MCPCandidate]]

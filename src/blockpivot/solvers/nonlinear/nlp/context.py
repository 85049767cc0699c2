"""What a method for nonlinear programs is given, and what it offers to the verifier."""

import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from math import nan
from typing import Any

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.nonlinear.conditions import Yardstick
from blockpivot.models.nonlinear.tape import SmoothFunctions
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Stopped
from blockpivot.solvers.nonlinear.nlp.callbacks import CallbackFunctions
from blockpivot.solvers.nonlinear.nlp.equations import NewtonEquations
from blockpivot.solvers.nonlinear.nlp.first_order import FirstOrderTest
from blockpivot.solvers.nonlinear.nlp.lookout import Lookout, ObjectiveHistory
from blockpivot.solvers.nonlinear.nlp.points import Evaluator, Point

Callback = Callable[[Vector, float], object]

NLP_ITERATIONS = 5000
"""Without `max_iter`, this ends a solve that would never converge. It leaves room for restarts."""


class NLPContext:
    """One solve. The method and the verifier share its tests, so neither repeats an evaluation.

    `method` is the name that the result will carry. A method sets it, so that `auto` tells what
    it ran.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        tol: float,
        method: str,
        parameters: Mapping[str, Any] | None = None,
        callback: Callback | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.evaluator, self.problem, self.budget = evaluator, evaluator.problem, evaluator.budget
        self.tol, self.method, self.parameters = tol, method, parameters or {}
        self.first_order = FirstOrderTest(self.problem, tol)
        # The verifier starts the history, at the first point that it is offered.
        self.lookout = Lookout(evaluator, ObjectiveHistory(nan), tol)
        self._callback, self.has_callback = callback, callback is not None
        self.has_room = max_iter is None and not (self.has_callback or evaluator.is_limited)
        """Whether work may be spent on a lower minimum: the user counts and watches no steps."""
        # Only the evaluator can keep a limit on evaluations, so the tape is then read through it.
        self._functions: SmoothFunctions | None = (
            None if evaluator.is_limited else self.problem.tape
        )
        self._equations: NewtonEquations | None = None
        self._shared_iterations = min(max(max_iter or 0, NLP_ITERATIONS), sys.maxsize // 2)

    def end_of_turn(self, share: float) -> int:
        """Return the iteration at which a method that starts now has had this share of them all.

        A `max_iter` below the default is not shared, since no method could do much with a part.
        """
        return self.budget.iterations + int(share * self._shared_iterations)

    def equations(self, near: Vector) -> NewtonEquations:
        """Return Newton's equations. Python functions show their patterns at the first point."""
        if self._equations is None:
            evaluator = self.evaluator
            self._functions = self._functions or CallbackFunctions(evaluator, evaluator.at(near))
            self._equations = NewtonEquations(self._functions)
            if self._functions is self.problem.tape:
                evaluator.count_also(self._equations)
        return self._equations

    def use_equations(self, equations: NewtonEquations) -> None:
        """Take those that an earlier solve made for this problem's tape, with their ordering."""
        self._equations = equations
        self.evaluator.count_also(equations)

    def forget_equations(self) -> None:
        """Their patterns have grown."""
        self._equations = None

    def call_back(self, iterate: Point) -> None:
        """Show the user an iterate. The callback may end the solve by raising StopIteration."""
        if self._callback:
            try:
                self._callback(iterate.x.copy(), iterate.f)
            except StopIteration:
                message = "The callback stopped the solve."
                raise Stopped(message, status=Status.INTERRUPTED) from None


@dataclass(slots=True)
class NLPCandidate:
    """A point, with the status that the method hopes it will get.

    A method offers its start and each iterate with no status, so that the best can be kept.
    OPTIMAL says that the point meets the first-order conditions with the multipliers `y`.
    LOCALLY_INFEASIBLE says that no less infeasible point can be found. INFEASIBLE has no point.
    """

    point: Point | None
    status: Status | None = None
    y: Vector | None = None
    gradient: Vector | None = None
    """An estimate of the objective's gradient. A black box needs one, and no other problem."""
    yardstick: Yardstick | None = None
    """From `FirstOrderTest.measure`. The verifier makes its own if this is left out."""
    hessian: Callable[[], Matrix | None] | None = None
    """Of the Lagrangian, exact or from differences. The verifier gets its own if left out."""
    equations: NewtonEquations | None = None
    """Linearised at this point. With them, a strict minimum needs no look around."""
    objection: Callable[[], bool] | None = None
    """The method's own last test, asked once all others have passed. True refuses the point."""
    proof: Result | None = None
    """The verified result that the linear rows alone are infeasible."""
    better: Point | None = None
    """The verifier's reply: a better point that it found nearby, from which to go on."""


NLPMethod = Callable[[NLPContext], Iterator[NLPCandidate]]

"""Solve a nonlinear program again after its numbers have changed, as in model predictive control.

Near the last solution, Newton's steps on the last active set converge without a barrier (Robinson,
1974). They are only one more source of candidates: the verifier judges them on the new problem, and
the usual method follows if none passes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Indices, Mask, Vector
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.models.nonlinear.result import NonlinearResult
from blockpivot.models.nonlinear.tape import Operation, Tape
from blockpivot.solvers.nonlinear.interior.method import NAME, offer_solutions
from blockpivot.solvers.nonlinear.nlp.context import NLPCandidate, NLPContext, NLPMethod
from blockpivot.solvers.nonlinear.nlp.equations import NewtonEquations
from blockpivot.solvers.nonlinear.nlp.points import Point


class TapeArrays(NamedTuple):
    """The arguments of a `Tape`."""

    operations: Indices
    starts: Indices
    arguments: Indices
    weights: Vector
    constants: Vector
    calls: Sequence[Any]
    outputs: Indices
    n: int

    def with_constants(self, columns: Mask, values: Vector) -> "TapeArrays":
        """Return the tape on which these variables are constants: sums of no terms."""
        nodes = np.flatnonzero(self.operations == Operation.VARIABLE)
        nodes = nodes[columns[self.constants[nodes].astype(int)]]
        operations, constants = self.operations.copy(), self.constants.copy()
        operations[nodes], constants[nodes] = Operation.LINEAR, values[constants[nodes].astype(int)]
        return self._replace(operations=operations, constants=constants)

    def structure(self) -> tuple[object, ...]:
        """Return all that decides the patterns of the derivatives."""
        columns = self.constants[self.operations == int(Operation.VARIABLE)]
        arrays = self.operations, self.starts, self.arguments, self.outputs, columns
        return self.n, *(each.tobytes() for each in arrays)


@dataclass(frozen=True, slots=True)
class _Solution:
    x: Vector
    y: Vector
    bound_duals: Vector

    def sides(self) -> NDArray[np.int8]:
        """Return 1 for each variable and row that presses on its lower limit, -1 for the upper."""
        return np.sign(np.concatenate([self.bound_duals, self.y])).astype(np.int8)


class NLPCache:
    """Keeps a tape, its ordered Newton equations and its solution, from one solve to the next."""

    def __init__(self) -> None:
        self._arrays: TapeArrays | None = None
        self._tape: Tape | None = None
        self._equations: NewtonEquations | None = None
        self._solution: _Solution | None = None

    def tape(self, arrays: TapeArrays) -> Tape:
        """Return the last tape with the new numbers, if it has the same structure.

        One with calls is never kept, since they hold numbers of their own.
        """
        last = None if arrays.calls else self._arrays
        if self._tape is not None and last and arrays.structure() == last.structure():
            self._tape.renew(arrays.weights, arrays.constants)
            return self._tape
        self._tape = self._equations = self._arrays = None  # free them before the next are made
        tape = Tape(*arrays)
        if not arrays.calls:
            self._tape, self._arrays = tape, arrays
        return tape

    def warmed(self, method: NLPMethod) -> NLPMethod:
        """Return the method, preceded by Newton's steps from the last solution."""
        return partial(self._candidates, method)

    def remember(self, result: NonlinearResult) -> None:
        x, y, z = result.x, result.row_duals, result.bound_duals
        self._solution = None
        if result.success and x is not None and y is not None and z is not None:
            self._solution = _Solution(x.copy(), y.copy(), z.copy())

    def _candidates(self, method: NLPMethod, context: NLPContext) -> Iterator[NLPCandidate]:
        problem = context.problem
        if self._tape is None or problem.tape is not self._tape or context.evaluator.is_limited:
            yield from method(context)
            return
        if self._equations is not None:
            context.use_equations(self._equations)
        if self._solution and _starts_at(problem, self._solution):
            self._equations = context.equations(problem.domain.start)
            yield from _newton_candidates(context, self._equations, self._solution)
        for candidate in method(context):
            self._equations = candidate.equations or self._equations
            yield candidate


def _starts_at(problem: NLP, last: _Solution) -> bool:
    """Tell whether the start is the last solution. Any other may be meant to find another one."""
    domain = problem.domain
    if (len(last.x), len(last.y)) != (len(domain.start), len(problem.row_lb)):
        return False
    return not domain.is_one_point and bool((domain.clip(last.x) == domain.start).all())


def _newton_candidates(
    context: NLPContext, equations: NewtonEquations, last: _Solution
) -> Iterator[NLPCandidate]:
    context.method, start = NAME, context.evaluator.at(context.problem.domain.start)
    yield NLPCandidate(start)
    equations.scale_at(start.x)
    y = last.y * equations.scales[-1] / equations.scales[:-1]
    for candidate in offer_solutions(context, equations, start.x, y, last.sides()):
        if candidate.point and _has_climbed(context, start, candidate.point):
            return
        yield candidate


def _has_climbed(context: NLPContext, start: Point, end: Point) -> bool:
    """Without a line search, a step can leap from a feasible start into a higher valley."""
    rise = end.f - start.f
    return rise > context.tol * max(abs(start.f), 1) and start.row_error <= context.tol

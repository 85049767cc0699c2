"""Leave out, at first, the bounds that a modeller wrote to mean "no limit".

They mislead the scaling and the start, and along a flat direction they draw a method out to values
at which few digits are left. A solution that keeps within them solves the whole problem too.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blockpivot.models.inputs import Indices, Vector
from blockpivot.models.problems import with_changes
from blockpivot.models.status import Status
from blockpivot.models.verification.conditions import largest_finite
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import Method, SolveContext

# Any bound beyond the first is taken for such a stand-in, and from the second on a round power of
# ten is, even if refinement has moved it by a little. A wrong guess costs one more solve.
_FAR, FAR_IF_ROUND = 5e8, 9e5
_NEARLY_ROUND = 1e-4  # in the logarithm


def far_bounds_last(method: Method, context: SolveContext) -> Iterator[Candidate]:
    """Run a method without the far bounds until they prove to matter, and then with them."""
    if largest_finite(context.problem.lb, context.problem.ub) < FAR_IF_ROUND:
        return method(context)
    return _in_two_turns(method, context)


def _in_two_turns(method: Method, context: SolveContext) -> Iterator[Candidate]:
    problem = context.problem
    far_below, far_above = _far_among(-problem.lb), _far_among(problem.ub)

    def reaches_one(x: Vector | None) -> bool:
        return x is not None and bool(
            (x[far_below] <= problem.lb[far_below]).any()
            or (x[far_above] >= problem.ub[far_above]).any()
        )

    if len(far_below) + len(far_above) and not reaches_one(context.start):
        lb, ub = problem.lb.copy(), problem.ub.copy()
        lb[far_below], ub[far_above] = -np.inf, np.inf
        for candidate in method(
            replace(context, problem=with_changes(problem, {"lb": lb, "ub": ub}))
        ):
            if not reaches_one(candidate.x):
                yield candidate
            elif candidate.status == Status.OPTIMAL:
                break
            if candidate.ray is not None or context.budget.stopped:
                break
    yield from method(context)


def _far_among(upper: Vector) -> Indices:
    large = np.flatnonzero((upper >= FAR_IF_ROUND) & (upper < np.inf))
    logs = np.log10(upper[large])
    return large[(upper[large] >= _FAR) | (abs(logs - logs.round()) <= _NEARLY_ROUND)]

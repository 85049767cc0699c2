"""An interior point method for nonlinear complementarity problems, finished by block pivots.

It follows the central path (central_path.py) until the active set shows, and block pivots on the
same order of elimination then make the point exact. It suits monotone problems, however degenerate.
For others nothing is guaranteed.
"""

from collections.abc import Iterator
from contextlib import suppress
from math import inf

import numpy as np

from blockpivot.solvers.nonlinear.mcp.central_path import CentralPath
from blockpivot.solvers.nonlinear.mcp.context import MCPCandidate, MCPContext
from blockpivot.solvers.nonlinear.mcp.equations import NewtonEquations
from blockpivot.solvers.nonlinear.mcp.pivots import block_pivots

# The first multipliers, as multiples of |F|. The larger ones take more steps, but their barrier
# outweighs more of what is not monotone in F.
_BARRIERS = (3, 100)
# A step makes progress if it lowers the error to this share. A path ends after so many without.
_PROGRESS, _PATIENCE = 0.9, 15
# Pivots are first tried at an error where the active set is mostly right, and again after each
# further gain by this factor.
_FIRST_CROSSOVER, _GAIN = 1e-6, 100
_CROSSOVER_PATIENCE = 2
_EXHAUSTED = 1e-16  # the path can show nothing more beyond rounding


def interior_point(
    context: MCPContext, equations: NewtonEquations | None = None
) -> Iterator[MCPCandidate]:
    context.method = "interior_point"
    equations = equations or NewtonEquations(context.problem.domain)
    for barrier in _BARRIERS:
        with suppress(np.linalg.LinAlgError):
            for candidate in _along_path(context, equations, barrier):
                yield candidate
                if candidate.set_aside:
                    return
        context.budget.raise_if_over()


def _along_path(
    context: MCPContext, equations: NewtonEquations, barrier: float
) -> Iterator[MCPCandidate]:
    path, earlier = CentralPath(context, equations), None
    due, least, idle = _FIRST_CROSSOVER, inf, 0
    for now, error in path.iterates(barrier):
        yield MCPCandidate(now.point, "interior", is_moving=True)
        least, idle = (error, 0) if error < _PROGRESS * least else (least, idle + 1)
        if error <= due:
            sides = path.sides(now, earlier or now)
            yield from block_pivots(context, equations, now.point, _CROSSOVER_PATIENCE, sides)
            equations.move_to(now.point)
            due = error / _GAIN
        if idle > _PATIENCE or due < _EXHAUSTED:
            return
        earlier = now

"""The order in which `auto` tries the methods for nonlinear complementarity."""

from collections.abc import Iterator

from blockpivot.models.inputs import Matrix
from blockpivot.models.sparse_rows import magnitudes
from blockpivot.solvers.nonlinear.mcp.context import MCPCandidate, MCPContext
from blockpivot.solvers.nonlinear.mcp.equations import NewtonEquations
from blockpivot.solvers.nonlinear.mcp.interior import interior_point
from blockpivot.solvers.nonlinear.mcp.josephy import SMALL_ORDER, josephy_from, other_points
from blockpivot.solvers.nonlinear.mcp.pivots import block_pivots

_DOMINANT = 0.99  # of the rest of its row: a diagonal entry that ties with it may round below


def auto_mcp(context: MCPContext) -> Iterator[MCPCandidate]:
    """Try Josephy's method first where its LCPs are cheap, and the interior point method elsewhere.

    The LCPs of a large network are singular, and each costs as much as the whole central path.
    """
    domain = context.problem.domain
    start, equations = context.at(domain.start), NewtonEquations(domain)
    if not start.is_finite():
        yield from interior_point(context, equations)
    elif len(start.x) <= SMALL_ORDER or _has_dominant_diagonal(start.jacobian):
        yield from josephy_from(context, [start])
        yield from interior_point(context, equations)
    else:
        # The solution of a similar model is a few pivots away, and the central path would lose it.
        context.method = "block_pivoting"
        yield MCPCandidate(start, "block pivot")
        yield from block_pivots(context, equations, start, patience=0)
        yield from interior_point(context, equations)
        yield from josephy_from(context, [start])
    yield from josephy_from(context, other_points(context), first_number=2)


def _has_dominant_diagonal(jacobian: Matrix) -> bool:
    diagonal = jacobian.diagonal()
    others = magnitudes(jacobian).sum(axis=1) - abs(diagonal)
    return bool((diagonal >= _DOMINANT * others).all())

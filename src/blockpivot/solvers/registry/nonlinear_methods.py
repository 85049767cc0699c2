"""The methods for nonlinear programs and equilibria."""

from functools import partial

from blockpivot.models.nonlinear.problems import MCP, NLP
from blockpivot.solvers.nonlinear.auto import auto_nlp
from blockpivot.solvers.nonlinear.filter.method import (
    by_gradient_rule,
    original_filter,
    slanted_filter,
)
from blockpivot.solvers.nonlinear.filter.projection import GradientRule
from blockpivot.solvers.nonlinear.interior.method import interior_point
from blockpivot.solvers.nonlinear.mcp.auto import auto_mcp
from blockpivot.solvers.nonlinear.mcp.context import MCPMethod
from blockpivot.solvers.nonlinear.mcp.interior import interior_point as interior_mcp
from blockpivot.solvers.nonlinear.mcp.josephy import josephy_newton
from blockpivot.solvers.nonlinear.nlp.context import NLPMethod
from blockpivot.solvers.nonlinear.quasi_newton.method import DENSE, LIMITED, by_name
from blockpivot.solvers.registry.spec import MethodSpec, Requirement
from blockpivot.solvers.textbook.iterative.gradients import (
    preconditioned_projected_gradient,
    projected_gradient,
    spectral_projected_gradient,
)

NLPSpec = MethodSpec[NLP, NLPMethod]
MCPSpec = MethodSpec[MCP, MCPMethod]

_ONLY_BOUNDS = Requirement[NLP]("no constraints but bounds", lambda p: not len(p.row_lb))
_GRADIENT = Requirement[NLP]("the objective's gradient", lambda p: p.gradient is not None)
_SECOND_DERIVATIVES = Requirement[NLP](
    "first and second derivatives", lambda p: p.has_second_derivatives
)
_HESSIAN = Requirement[NLP]("the objective's Hessian", lambda p: p.hessian is not None)


def _gradient_method(
    rule: GradientRule, *more: Requirement[NLP], parameters: tuple[str, ...] = ()
) -> NLPSpec:
    requirements = (_ONLY_BOUNDS, _GRADIENT, *more)
    return NLPSpec(partial(by_gradient_rule, rule), requirements, rule, parameters)


NLP_METHODS = {
    "auto": NLPSpec(auto_nlp),
    "interior_point": NLPSpec(interior_point, (_SECOND_DERIVATIVES,)),
    "slanted_filter": NLPSpec(slanted_filter),
    "original_filter": NLPSpec(original_filter),
    DENSE: NLPSpec(partial(by_name, DENSE)),
    LIMITED: NLPSpec(partial(by_name, LIMITED)),
    "projected_gradient": _gradient_method(projected_gradient, parameters=("eta",)),
    "spectral_projected_gradient": _gradient_method(spectral_projected_gradient),
    "preconditioned_projected_gradient": _gradient_method(
        preconditioned_projected_gradient, _HESSIAN
    ),
}

MCP_METHODS = {
    "auto": MCPSpec(auto_mcp),
    "interior_point": MCPSpec(interior_mcp),
    "josephy_newton": MCPSpec(josephy_newton),
}

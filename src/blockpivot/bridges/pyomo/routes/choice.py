"""Choose the route for a model by its class."""

from dataclasses import replace

import numpy as np

from blockpivot.bridges.pyomo.answers.answer import ModelAnswer, with_pair_multipliers
from blockpivot.bridges.pyomo.answers.violations import with_violations_named
from blockpivot.bridges.pyomo.errors import names
from blockpivot.bridges.pyomo.options import Request
from blockpivot.bridges.pyomo.read.box import Box, tightest_box
from blockpivot.bridges.pyomo.read.conditions import square_conditions, with_equal_bounds_fixed
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.products import typed_pairs
from blockpivot.bridges.pyomo.routes.bilevel import solve_as_bilevel
from blockpivot.bridges.pyomo.routes.cones import SETTLED, solve_as_cones
from blockpivot.bridges.pyomo.routes.lcp import solve_as_lcp
from blockpivot.bridges.pyomo.routes.load_factor import solve_as_load_factor
from blockpivot.bridges.pyomo.routes.mcp import solve_as_mcp
from blockpivot.bridges.pyomo.routes.mpcc import solve_as_mpcc
from blockpivot.bridges.pyomo.routes.nlp import solve_as_nlp
from blockpivot.bridges.pyomo.routes.products import solve_as_typed_pairs
from blockpivot.bridges.pyomo.routes.qp import solve_as_qp
from blockpivot.models.affine_rows import LARGEST_MISS, Leeway
from blockpivot.models.status import Status
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.driver.warm_start import WarmStartCache
from blockpivot.solvers.nonlinear.interior.warm_start import NLPCache
from blockpivot.solvers.registry.bilevel_methods import BILEVEL_METHODS
from blockpivot.solvers.registry.nonlinear_methods import NLP_METHODS


def solve_by_class(
    model: ModelData,
    request: Request,
    cache: WarmStartCache,
    nlp_cache: NLPCache | None = None,
    largest_miss: float = LARGEST_MISS,
) -> ModelAnswer:
    """Solve a model by the route for its class. The first line that fits decides.

    SubModels                   bilevel
    pairs typed as products     products, unless they are part of a square system with pairs
    an objective and pairs      load_factor if it applies, else mpcc
    nonlinear terms             mcp with pairs; without, cones if it applies, else nlp
    an objective, or no pairs   qp
    linear pairs                lcp
    """
    settings = request.settings
    optimises = bool(model.objective.varying.any())
    is_square = model.pair_components and not (optimises or model.followers)
    if is_square and (reduced := with_equal_bounds_fixed(model)):
        answer = solve_by_class(reduced, request, cache, nlp_cache, largest_miss)
        return replace(answer, model=model)
    box = tightest_box(model, settings.tol, largest_miss)
    if contradiction := _contradiction(model, box, Leeway(settings.tol, largest_miss)):
        return ModelAnswer(model, Status.INFEASIBLE, contradiction)
    if model.followers:
        return solve_as_bilevel(model, settings)
    if _may_have_typed_pairs(model, request, optimises) and (typed := typed_pairs(model, box)):
        return with_violations_named(solve_as_typed_pairs(model, typed, settings))
    if optimises and model.pair_components:
        return with_violations_named(_solve_with_objective_and_pairs(model, box, settings))
    if model.nonlinear_terms and model.pair_components:
        return solve_as_mcp(model, model.nonlinear_terms, box, request)
    if model.nonlinear_terms:
        return _solve_nonlinear(model, box, request, nlp_cache)
    start = None
    if request.warm_start:
        values = model.variables.current_values()
        start = box.nearest(np.where(np.isfinite(values), values, 0.0))
    if optimises or (not model.pair_components and len(model.general_rows)):
        return solve_as_qp(model, box, settings, start, cache)

    if model.pair_components:
        conditions = square_conditions(model)
        if conditions.unknowns.any():
            return solve_as_lcp(model, conditions, box, settings, start, cache)
    answer = ModelAnswer(model, Status.OPTIMAL, "Every point within the bounds solves the model.")
    x = box.nearest(np.zeros(len(box.lower)))
    return with_pair_multipliers(replace(answer, x=x), settings.tol)


def _may_have_typed_pairs(model: ModelData, request: Request, optimises: bool) -> bool:
    """A method or a limit that is meant for a plain nonlinear program keeps the model one."""
    if not model.nonlinear_terms or model.pair_components:
        return optimises
    method = request.settings.method
    is_for_pairs = method == "auto" or (method in BILEVEL_METHODS and method not in NLP_METHODS)
    return is_for_pairs and request.max_evaluations is None


def _solve_nonlinear(
    model: ModelData, box: Box, request: Request, cache: NLPCache | None
) -> ModelAnswer:
    """Try the model as one with cones. If that settles nothing, go on within the limits left."""
    assert model.nonlinear_terms is not None
    settings, by_cones = request.settings, None
    if settings.method == "auto" and request.max_evaluations is None and not settings.parameters:
        by_cones = solve_as_cones(model, box, settings)
    if by_cones is None:
        return solve_as_nlp(model, model.nonlinear_terms, box, request, cache)
    if by_cones.status in SETTLED:
        return by_cones
    (run,) = by_cones.runs
    left = replace(request, settings=settings.after(run.iterations, run.solve_time))
    answer = solve_as_nlp(model, model.nonlinear_terms, box, left, cache)
    return replace(answer, runs=[run, *answer.runs])


def _solve_with_objective_and_pairs(model: ModelData, box: Box, settings: Settings) -> ModelAnswer:
    """Try the path of a load factor. If that settles nothing, search within the limits left."""
    if model.nonlinear_terms or settings.method != "auto":
        return solve_as_mpcc(model, box, settings)
    by_path = solve_as_load_factor(model, box, settings)
    if isinstance(by_path, ModelAnswer):
        return by_path
    answer = solve_as_mpcc(model, box, settings.after(by_path.iterations, by_path.seconds))
    return replace(answer, work=by_path)


def _contradiction(model: ModelData, box: Box, leeway: Leeway) -> str | None:
    """Describe what makes the model infeasible on its face, if anything does."""
    fixed = model.fixed_variables
    values = model.fixed_values
    if len(values):
        outside = leeway.exceeds(fixed.lower, values) | leeway.exceeds(values, fixed.upper)
        if outside.any():
            variables = names(fixed.components[j] for j in np.flatnonzero(outside))
            return f"The fixed value of {variables} is outside its bounds."

    for components, conditions in (
        (model.constraint_components, model.constraints),
        (model.pair_components, model.pairs),
    ):
        if components and (impossible := conditions.impossible(leeway)).any():
            culprits = names(components[k] for k in np.flatnonzero(impossible))
            return f"{culprits} cannot hold, whatever values the unfixed variables take."

    crossed = box.lower > box.upper
    if crossed.any():
        j = int(crossed.argmax())
        return (
            f"'{model.variables.components[j].name}' must be at least {box.lower[j]:.12g} "
            f"(by '{box.source(model, j, upper=False).name}') and at most {box.upper[j]:.12g} "
            f"(by '{box.source(model, j, upper=True).name}')."
        )
    return None

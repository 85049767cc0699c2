"""The theses' methods by name: the class that each needs, and the rule that it runs.

The rules are in solvers/textbook, but for those that `auto` runs too, which are in solvers/engines.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import Method
from blockpivot.solvers.engines.lp import l1
from blockpivot.solvers.engines.matrix_free.more_toraldo import more_toraldo
from blockpivot.solvers.engines.matrix_free.quadratic import Rule
from blockpivot.solvers.engines.qp import knapsack
from blockpivot.solvers.registry.problem_class import ProblemClass
from blockpivot.solvers.registry.requirements import (
    BOX,
    DEFINITE,
    EQUALITIES,
    FIT,
    K_MATRIX,
    LINEAR,
    LOWER,
    ONE_ROW,
    P_MATRIX,
    P_OR_SEMIDEFINITE,
    SEMIDEFINITE,
    SEPARABLE,
    SMALL,
    SUM,
)
from blockpivot.solvers.registry.spec import MethodSpec, Requirement
from blockpivot.solvers.textbook.interior import normal_equations
from blockpivot.solvers.textbook.interior import von_neumann as hull
from blockpivot.solvers.textbook.iterative import gradients
from blockpivot.solvers.textbook.iterative import rules as iterative
from blockpivot.solvers.textbook.iterative.method import iterative_candidates, on_quadratic
from blockpivot.solvers.textbook.parameters import with_parameters
from blockpivot.solvers.textbook.pivoting import block_rules, newton_rules, single_rules
from blockpivot.solvers.textbook.pivoting.partition import partition_candidates
from blockpivot.solvers.textbook.qp import equalities, knapsack_rules, simplicial
from blockpivot.solvers.textbook.simplex import initializations, primal_dual, two_sided
from blockpivot.solvers.textbook.simplex.method import tableau_candidates

# The rules that need only products with the matrix, and so take a LinearOperator too.
PRODUCT_RULES: dict[str, Rule] = {
    "oleary": iterative.oleary,
    "dembo_tulowitzki": iterative.dembo_tulowitzki,
    "yang_tolle": iterative.yang_tolle,
    "yang_tolle_heuristic": partial(iterative.oleary, cut=False),
    "more_toraldo": more_toraldo,
    "projected_gradient": on_quadratic(gradients.projected_gradient),
    "spectral_projected_gradient": on_quadratic(gradients.spectral_projected_gradient),
}


# The keyword arguments of its rule that a user may set, for each method that has any.
_PARAMETERS = {
    "murty": ("most_violated",),
    "extended_murty_2": ("most_violated",),
    "threshold_block": ("threshold",),
    "bpp_m": ("patience",),
    "safeguarded_block": ("patience",),
    "jacobi": ("omega",),
    "sor": ("omega",),
    "dembo_tulowitzki": ("eta",),
    "projected_gradient": ("eta",),
    "separable_simplicial_block": ("start_with_all",),
    "simplicial_block": ("patience",),
    "primal_dual_4": ("alpha",),
    "plain_primal_dual": ("start_adjustments",),
    "predictor_corrector": ("start_adjustments",),
    "interior_cg": ("start_adjustments", "switch_adjustments", "fill"),
    "p_coordinate": ("p",),
}


def _group(
    run: Callable[..., Iterator[Candidate]],
    requirements: tuple[Requirement[ProblemClass], ...],
    **rules: Callable[..., Any],
) -> dict[str, MethodSpec[ProblemClass, Method]]:
    """Return the entries of methods that differ only in the rule that `run(rule, context)` runs."""
    return {
        name: MethodSpec(
            partial(run, rule), requirements, rule, _PARAMETERS.get(name, ()), signed=("fill",)
        )
        for name, rule in rules.items()
    }


_PIECEWISE = {
    f"{side}_{rule}": partial(method, rule=rule)
    for side, method in (
        ("primal", initializations.piecewise_primal),
        ("dual", initializations.piecewise_dual),
    )
    for rule in ("simple", "composite", "extended")
}
TEXTBOOK_METHODS = {
    # Principal pivoting, on a box.
    **_group(
        partition_candidates,
        (BOX, LOWER, P_MATRIX),
        murty=single_rules.murty,
        bpp_pc=block_rules.bpp_pc,
        damped_newton=newton_rules.damped_newton,
    ),
    **_group(
        partition_candidates,
        (BOX, P_MATRIX),
        extended_murty_1=single_rules.murty_with_bound_swaps,
        extended_murty_2=single_rules.murty,
        threshold_block=block_rules.threshold_block,
        bpp=block_rules.bpp,
        bpp_m=block_rules.bpp_m,
        kunisch_rendl=block_rules.kunisch_rendl,
    ),
    **_group(
        partition_candidates,
        (BOX, SEMIDEFINITE),
        criss_cross=single_rules.criss_cross,
        bounded_keller=single_rules.keller,
    ),
    **_group(partition_candidates, (BOX, LOWER, SEMIDEFINITE), keller=single_rules.keller),
    **_group(partition_candidates, (BOX, LOWER, P_OR_SEMIDEFINITE), graves=single_rules.graves),
    **_group(
        partition_candidates,
        (BOX, P_OR_SEMIDEFINITE),
        safeguarded_block=block_rules.safeguarded_block,
    ),
    **_group(
        partition_candidates, (BOX, LOWER, K_MATRIX), chandrasekaran=block_rules.chandrasekaran
    ),
    **_group(
        partition_candidates,
        (BOX, K_MATRIX),
        pang_1=partial(block_rules.pang, keep_free=False),
        pang_2=partial(block_rules.pang, keep_free=True),
    ),
    **_group(partition_candidates, (BOX, LOWER, DEFINITE), mkr=block_rules.mkr),
    **_group(
        partition_candidates,
        (BOX, DEFINITE),
        active_set=partial(newton_rules.active_set, bend=False),
        coleman_hulbert=partial(newton_rules.active_set, bend=True),
    ),
    # Iterative methods, on a box.
    **_group(
        iterative_candidates,
        (BOX, DEFINITE),
        jacobi=iterative.jacobi,
        sor=iterative.sor,
        **PRODUCT_RULES,
        preconditioned_projected_gradient=on_quadratic(gradients.preconditioned_projected_gradient),
    ),
    # QPs with one row, or a few equalities.
    **_group(
        knapsack.knapsack_candidates,
        (ONE_ROW, SEPARABLE),
        pardalos_kovoor=knapsack.pardalos_kovoor,
        helgason=knapsack_rules.helgason,
        knapsack_block=knapsack.knapsack_passes,
    ),
    **_group(
        knapsack.knapsack_candidates,
        (SUM, LOWER, SEPARABLE),
        separable_simplicial_block=knapsack_rules.simplex_passes,
    ),
    **_group(
        with_parameters,
        (EQUALITIES, SEPARABLE),
        separable_block=equalities.separable_block,
        dual_newton=equalities.dual_newton,
    ),
    **_group(
        simplicial.simplicial_candidates,
        (SUM, LOWER, DEFINITE),
        simplicial_diagonalization=simplicial.diagonalization,
        simplicial_parametric=simplicial.parametric,
        simplicial_murty=simplicial.murty,
        simplicial_keller=simplicial.keller,
        simplicial_block=simplicial.block,
    ),
    # Simplex methods.
    **_group(
        tableau_candidates,
        (LINEAR, SMALL),
        primal_artificial=initializations.primal_artificial,
        primal_one_artificial=initializations.primal_one_artificial,
        dual_artificial=initializations.dual_artificial,
        **_PIECEWISE,
        primal_dual_1=primal_dual.primal_dual_1,
        primal_dual_2=primal_dual.primal_dual_2,
        primal_dual_3=primal_dual.primal_dual_3,
        primal_dual_4=primal_dual.primal_dual_4,
    ),
    **_group(
        with_parameters,
        (LINEAR,),
        two_sided_primal=two_sided.two_sided_primal,
        two_sided_dual=two_sided.two_sided_dual,
    ),
    **_group(
        with_parameters,
        (LINEAR, FIT),
        l1_primal=partial(l1.l1_candidates, carry_dual=False),
        l1_primal_dual=partial(l1.l1_candidates, carry_dual=True),
    ),
    # Interior point methods, and the von Neumann family.
    **_group(
        with_parameters,
        (LINEAR, SMALL),
        plain_primal_dual=normal_equations.plain_primal_dual,
        predictor_corrector=normal_equations.predictor_corrector,
        interior_cg=normal_equations.interior_cg,
    ),
    **_group(
        partial(hull.hull_candidates, alternate=False),
        (LINEAR, SMALL),
        von_neumann=hull.von_neumann,
        weight_reduction=hull.weight_reduction,
    ),
    **_group(
        partial(hull.hull_candidates, alternate=True),
        (LINEAR, SMALL),
        optimal_pair=partial(hull.adjustment, p=2),
        p_coordinate=hull.adjustment,
    ),
}
OPERATOR_METHODS = {
    name: MethodSpec[None, Rule](rule, (), rule, _PARAMETERS.get(name, ()))
    for name, rule in {"auto": PRODUCT_RULES["more_toraldo"], **PRODUCT_RULES}.items()
}

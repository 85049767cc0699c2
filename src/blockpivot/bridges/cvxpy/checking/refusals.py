"""Say which part of a model is beyond this solver. SolverError lets `solver_path` move on."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import numpy as np
from cvxpy import CallbackParam, Expression, atoms, constraints
from cvxpy.constraints import FiniteSet
from cvxpy.error import SolverError
from cvxpy.expressions.constants.parameter import is_param_affine

from blockpivot.bridges.cvxpy.compiled.cones import ConeRows, has_cones
from blockpivot.bridges.cvxpy.compiled.layout import Layout
from blockpivot.bridges.cvxpy.compiled.naming import listing, name_constraint, name_rows, quote
from blockpivot.bridges.cvxpy.user_model import UserModel

_POWER = *atoms.POWCONE_ATOMS, *atoms.POWCONE_ND_ATOMS, constraints.PowCone3D, constraints.PowConeND
_SEMIDEFINITE = *atoms.PSD_ATOMS, constraints.PSD, constraints.OpRelEntrConeQuad
_OTHER_CONES = {
    **dict.fromkeys(_POWER, "power"),
    **dict.fromkeys((*atoms.EXP_ATOMS, constraints.ExpCone), "exponential"),
    **dict.fromkeys(_SEMIDEFINITE, "semidefinite"),
}
_GEOMETRIC_CONES = dict.fromkeys(atoms.GP_EXP_ATOMS, "exponential")


def require_continuous(problem: Any) -> None:
    """Refuse what no route supports: integers, finite sets and semidefinite variables."""
    variables = [each for each in problem.variables() if each.num_attributes]
    for kinds, names in (
        ("integer or boolean", ("integer", "boolean")),
        ("semidefinite", ("PSD", "NSD")),
    ):
        found = [each for each in variables if any(each.attributes[name] for name in names)]
        _refuse(f"{kinds} variables", map(_named, found))
    sets = (
        name_constraint(constraint, position)
        for position, constraint in enumerate(problem.constraints)
        if isinstance(constraint, FiniteSet) and constraint.vec.size > 1
    )
    _refuse("finite sets, which need integers", sets)


def require_compilable_bounds(problem: Any) -> None:
    """Refuse the forms of `bounds=` that CVXPY cannot compile for a QP, or compiles wrongly."""
    bounded = [each for each in problem.variables() if each.bounds]
    curved = (each for each in bounded if not all(map(_is_affine, each.bounds)))
    advice = " Give the bound a Parameter of its own, or write it as a constraint."
    _refuse("bounds that are not affine in their Parameters", map(_named, curved), advice)
    uneven = (
        each
        for each in bounded
        if each.attributes["symmetric"] and each.size > 1 and any(b.size > 1 for b in each.bounds)
    )
    advice = " Write them as constraints."
    _refuse("arrays of bounds on a symmetric variable", map(_named, uneven), advice)


def require_real(leaves: Iterable[Any], route: str) -> None:
    _refuse(f"complex numbers {route}", (quote(leaf) for leaf in leaves if leaf.is_complex()))


def require_no_callbacks(problem: Any, moved: str) -> None:
    """Refuse a Parameter that may depend on a moving one, in a way that nothing shows."""
    if found := listing(p.name() for p in problem.parameters() if isinstance(p, CallbackParam)):
        raise ValueError(
            f"the CallbackParam {found} may depend on {moved}; use a Parameter or an expression"
        )


def refuse_with_nlp(constraint: Any) -> NoReturn:
    raise SolverError(f"nlp=True needs equalities and inequalities, unlike {quote(constraint)}.")


def _refuse(what: str, names: Iterable[str], advice: str = "") -> None:
    if found := listing(names):
        raise SolverError(f"BLOCKPIVOT does not support {what}: {found}.{advice}")


def _named(variable: Any) -> str:
    return f"variable {variable.name()}"


def _is_affine(bound: Any) -> bool:
    return not isinstance(bound, Expression) or not bound.parameters() or is_param_affine(bound)


def require_second_order(
    problem: Any, is_geometric: bool, is_smooth: Callable[[Any], bool]
) -> None:
    """Refuse the atoms and constraints that need another cone, and name any way out."""
    kinds = _GEOMETRIC_CONES if is_geometric else _OTHER_CONES
    places = [("the objective", problem.objective)]
    places += [(f"constraints[{k}]", each) for k, each in enumerate(problem.constraints)]
    found = [
        (kinds[type(node)], node, place)
        for place, root in places
        for node in _nodes(root)
        if type(node) in kinds
    ]
    if not found:
        return
    cones = {cone for cone, _, _ in found}
    needs = listing(f"{quote(node)} in {at} needs the {cone} cone" for cone, node, at in found)
    if is_geometric:
        advice = " With gp=True, only monomials and their maxima and minima are linear in logs."
    elif cones == {"power"} and all(isinstance(node, Expression) for _, node, _ in found):
        advice = " Without approx=False, an atom needs no power cone."
    else:
        advice = ""
    if "semidefinite" not in cones and is_smooth(problem):
        advice += f" Solve it with nlp=True{' in place of gp=True' * is_geometric}."
    raise SolverError(f"BLOCKPIVOT has only second-order cones, but {needs}.{advice}")


def require_no_cones(problem: Any, compiled: Any, what: str) -> None:
    """Refuse second-order cones in the parts of blockpivot that follow a QP's active set."""
    if has_cones(compiled):
        layout = Layout(compiled, UserModel.of(problem, None))
        names = listing(name_rows(layout, np.sort(ConeRows.of(compiled).order)))
        raise SolverError(
            f"{what} need a QP or an LP, but a second-order cone comes from {names}. "
            "For least squares, write sum_squares(r) in place of norm(r)."
        )


def _nodes(node: Any) -> Iterator[Any]:
    """Yield a node and all below it, except those that are plain numbers."""
    if not (isinstance(node, Expression) and node.is_constant() and not node.parameters()):
        yield node
        for argument in node.args:
            yield from _nodes(argument)

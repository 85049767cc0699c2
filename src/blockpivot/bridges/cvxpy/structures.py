"""A frame as CVXPY models, for users to extend."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from blockpivot.models.structures.checks import limit_problem
from blockpivot.models.structures.frame import Frame
from blockpivot.models.structures.sections import finite
from blockpivot.solvers.structures.export import export


@dataclass(frozen=True)
class StructureModel:
    """A CVXPY problem, and its parts by name.

    `forces[member, "axial" | "start" | "end"]` and `displacements[node, axis]` are expressions.
    End moments are anticlockwise. The limit model has no displacements.
    """

    problem: Any
    load_factor: Any
    forces: dict[tuple[Any, str], Any]
    displacements: dict[tuple[Any, str], Any]


def energy_model(
    frame: Frame, load_factor: float = 1.0, *, time_limit: float | None = None
) -> StructureModel:
    """Return the least potential energy, plastic work included, as a QP.

    Its solution is that of `holonomic`, and it is unbounded beyond collapse. The model's
    `load_factor` is a Parameter.
    """
    parts = export(frame, finite("energy_model", "load_factor", load_factor), time_limit)
    equations, dofs = parts.equations, parts.equations.freedoms
    factor = cp.Parameter(name="load_factor", value=load_factor)
    x = cp.Variable(len(equations.lower), name="motion", bounds=[equations.lower, equations.upper])
    energy = cp.quad_form(x, equations.matrix, assume_PSD=True) / 2
    dead, live = equations.directions
    energy += (equations.capacity + dead) @ x + factor * (live @ x)
    dead, live = equations.assembly.sag[:, parts.carried] @ parts.stiffness
    forces = sp.csr_array(parts.stiffness @ parts.strains) @ x - dead - factor * live
    return StructureModel(
        cp.Problem(cp.Minimize(energy)),
        factor,
        _by_name(parts.force_names, forces),
        _by_name(parts.displacement_names, x[:dofs]) if dofs else {},
    )


def limit_model(frame: Frame, *, time_limit: float | None = None) -> StructureModel:
    """Return the largest load factor that some admissible forces carry, as an LP.

    The duals of its constraints, labelled "equilibrium", "yield" and "stops", are the mechanism.
    """
    parts = export(frame, None, time_limit)
    lp = limit_problem(parts.equations, *np.eye(2))
    forces, factor = cp.Variable(len(parts.carried), name="forces"), cp.Variable(name="load_factor")

    def rows(chosen: Any) -> Any:
        A: Any = lp.A[np.flatnonzero(chosen)]
        return A[:, :-1] @ forces + factor * A[:, [-1]].toarray().ravel()

    equal = lp.row_lb == lp.row_ub
    below, above = np.isfinite(lp.row_lb) & ~equal, np.isfinite(lp.row_ub) & ~equal
    constraints = []
    if equal.any():
        constraints.append((rows(equal) == lp.row_lb[equal]).set_label("equilibrium"))
    if below.any():
        constraints.append((rows(below) >= lp.row_lb[below]).set_label("yield"))
    if above.any():
        constraints.append((rows(above) <= lp.row_ub[above]).set_label("stops"))
    problem = cp.Problem(cp.Maximize(factor), constraints)
    return StructureModel(problem, factor, _by_name(parts.force_names, forces), {})


def _by_name(names: list[tuple[Any, str]], vector: Any) -> dict[tuple[Any, str], Any]:
    return {name: vector[k] for k, name in enumerate(names)}

"""The public functions for structures."""

from collections.abc import Hashable, Sequence
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockpivot.models.inputs import (
    MatrixLike,
    Vector,
    as_columns,
    as_mask,
    as_matrix,
    as_symmetric_matrix,
    as_vector,
)
from blockpivot.models.problems import QP
from blockpivot.models.structures.analysis import Analysis
from blockpivot.models.structures.assembly import Assembly
from blockpivot.models.structures.contact import ContactResult
from blockpivot.models.structures.frame import LIVE, Direction, Frame
from blockpivot.models.structures.friction import frictional_contact
from blockpivot.models.structures.sections import finite
from blockpivot.solvers.dispatch.cones import solve_cones
from blockpivot.solvers.dispatch.options import read_limits
from blockpivot.solvers.structures.contact import solve_cases
from blockpivot.solvers.structures.friction import solve_frictional_cases
from blockpivot.solvers.structures.holonomic import solve_holonomic
from blockpivot.solvers.structures.pushover import solve_pushover


def pushover(
    frame: Frame,
    targets: float | Sequence[float] = inf,
    *,
    control: tuple[Hashable, Direction] | None = None,
    **options: Any,
) -> Analysis:
    """Apply the dead load, then grow the other loads from event to event, until collapse.

    `targets` are load factors to reach in turn, so [2, -2, 0] is a cycle. With
    ``control=(node, direction)`` they are displacements of that node instead, and a mechanism
    flows until it gets there. The options are `tol`, `time_limit`, `max_iter` and `verbose`.
    """
    settings = read_limits(options)
    budget = settings.budget()
    stops = _targets(targets)
    if control is not None and not (isinstance(control, tuple | list) and len(control) == 2):
        raise ValueError(f"control must be a pair (node, direction), not {control!r}")
    assembly = Assembly(frame)
    if (control or np.isinf(stops).any()) and not assembly.has_load(LIVE):
        raise ValueError("the frame has no load that grows; add one, or give the target 0")
    return solve_pushover(assembly, stops, control, settings.tol, budget)


def holonomic(frame: Frame, load_factor: float = 1.0, **options: Any) -> Analysis:
    """Find the state at one load by block pivots, treating plasticity as reversible.

    That is exact if nothing would unload on the way. The options are those of `pushover`.
    """
    settings = read_limits(options)
    budget = settings.budget()
    load_factor = finite("holonomic", "load_factor", load_factor)
    return solve_holonomic(Assembly(frame), load_factor, settings.tol, budget)


def solve_contact(
    K: MatrixLike,
    f: ArrayLike,
    B: MatrixLike,
    *,
    gaps: ArrayLike = 0.0,
    held: ArrayLike = (),
    friction: ArrayLike | None = None,
    tangents: MatrixLike | Sequence[MatrixLike] | None = None,
    incremental: bool = False,
    **options: Any,
) -> Any:
    """Find u with Ku = f + B'r, where the openings Bu + gaps and the forces r are complementary.

    K may be singular, for a body that only rests on its contacts. `held` lists the entries of u
    that are zero. Returns a `ContactResult` or, if f has a column for each load case, a list of
    them. The options are those of `pushover`, and apply to each case. Ctrl-C ends them all.

    `friction` is Coulomb's coefficient, for all contacts or for each. It needs `tangents`: a matrix
    like B that gives each contact's slip or, in space, a pair of them for two perpendicular
    directions. Slip is measured from u = 0, or if `incremental`, from the case before.
    """
    settings = read_limits(options)
    K, B = as_symmetric_matrix("K", K), as_matrix("B", B)
    n, loads = K.shape[0], as_columns("f", f, K.shape[0])
    if B.shape[1] != n:
        raise ValueError(f"B must have {n} columns, but has shape {B.shape}")
    bound = np.where(as_mask("held", held, n), 0, inf)
    gaps = as_vector("gaps", np.full(B.shape[0], gaps) if np.isscalar(gaps) else gaps, B.shape[0])
    cases = np.ascontiguousarray(np.atleast_2d(loads.T))
    results: Sequence[ContactResult]
    if friction is None and tangents is None:
        energy = QP(K, np.zeros(n), A=B, row_lb=0.0 - gaps, lb=0.0 - bound, ub=bound)
        results = [ContactResult(result) for result in solve_cases(energy, cases, settings)]
    else:
        body = frictional_contact(K, B, gaps, bound > 0, friction, tangents)
        cases = cases[:, body.free]
        results = solve_frictional_cases(body, cases, bool(incremental), settings, solve_cones)
    return results if loads.ndim == 2 else results[0]


def _targets(targets: Any) -> Vector:
    stops = np.atleast_1d(targets)
    if stops.dtype.kind not in "iuf" or stops.ndim != 1 or not len(stops) or np.isnan(stops).any():
        raise ValueError(f"targets must be a number or a list of numbers, not {targets!r}")
    if np.isinf(stops[:-1]).any():
        raise ValueError("only the last of the targets can be infinite")
    return stops.astype(float)

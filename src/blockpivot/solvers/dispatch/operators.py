"""Check an LCP or a QP on a box whose matrix is known only by its products, and run its method."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from blockpivot.models.inputs import as_bounds, as_vector
from blockpivot.models.result import Result
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.core.stopping import interruptible
from blockpivot.solvers.dispatch.threads import within_threads
from blockpivot.solvers.engines.matrix_free.quadratic import BoxQuadratic
from blockpivot.solvers.engines.matrix_free.verifier import solve_operator
from blockpivot.solvers.registry.textbook_methods import OPERATOR_METHODS

# u'Mv and v'Mu may differ by this share of their terms: half the digits, since nothing is known
# about how the user's products are computed.
_ASYMMETRY = 1e-8


@interruptible
@within_threads
def solve_by_products(
    M: LinearOperator, q: Any, lb: Any, ub: Any, settings: Settings, is_qp: bool
) -> Result:
    settings.require_method("a LinearOperator", OPERATOR_METHODS)
    name = "more_toraldo" if settings.method == "auto" else settings.method
    spec, n, budget = OPERATOR_METHODS[name], M.shape[0], settings.budget()
    if M.shape != (n, n):
        raise ValueError(f"the operator must be square, but has shape {M.shape}")
    box = BoxQuadratic(M, as_vector("q", q, n), *as_bounds(lb, ub, n), settings.tol)
    if (box.lb > box.ub).any():
        raise ValueError(f"lb[{(box.lb > box.ub).argmax()}] exceeds its upper bound")
    u, v = np.random.default_rng(0).normal(size=(2, n))
    if not abs(u @ (M @ v) - v @ (M @ u)) <= _ASYMMETRY * (abs(u) @ abs(M @ v)):
        raise ValueError("the operator must be symmetric, and return finite numbers")
    given: Any = getattr(settings.warm_start, "x", settings.warm_start)
    start = box.clip(np.zeros(n) if given is None else as_vector("warm_start", given, n))
    parameters = spec.checked_parameters(name, settings.parameters)
    return solve_operator(
        box, start, spec.run, name=name, parameters=parameters, is_qp=is_qp, budget=budget
    )

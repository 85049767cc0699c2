"""Build nonlinear problems from users' functions, in the forms that SciPy takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, Vector, as_bounds, as_matrix, as_vector
from blockpivot.models.nonlinear.differences import differenced
from blockpivot.models.nonlinear.problems import MCP, NLP, Domain

_REMEMBERED_BYTES = 2e7


def nlp_of(
    fun: Any, x0: Any, args: tuple, jac: Any, hess: Any, bounds: Any, constraints: Any
) -> NLP:
    start = as_vector("x0", x0)
    n = len(start)
    domain = _domain(start, *_bounds(bounds, n))
    gradient = None
    if jac is True:
        fun, jac = _split(_callable("fun", fun))
    if callable(jac):
        gradient = checked("jac", jac, (n,), args)
    elif not (jac is None or jac is False or isinstance(jac, str)):
        raise TypeError(f"jac must be a function, True or None, not {type(jac).__name__}")
    value = checked("fun", fun, (), args)

    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    given = [each for each in listed if each is not None]
    parts = [_constraint(f"constraints[{k}]", each, domain) for k, each in enumerate(given)]
    ends = np.cumsum([len(part.lb) for part in parts], dtype=int)
    bend = checked("hess", hess, (n, n), args) if callable(hess) and gradient else None

    def jacobian(x: Vector) -> Matrix:
        blocks = [np.empty((0, n)), *(part.jacobian(x) for part in parts)]
        if any(map(sp.issparse, blocks)):
            return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")
        return np.vstack(blocks)

    def hessian(x: Vector, y: Vector) -> Matrix:
        total = bend(x) if bend else sp.csr_array((n, n))
        for part, duals in zip(parts, np.split(y, ends), strict=False):
            if part.hessian and duals.any():
                total = total - part.hessian(x, duals)
        return total

    known = (bend or not gradient) and all(part.linear or part.hessian for part in parts)
    return NLP(
        domain,
        lambda x: float(value(x)),
        gradient,
        lambda x: np.concatenate([np.empty(0), *(part.values(x) for part in parts)]),
        jacobian,
        hessian if known else None,
        np.concatenate([np.empty(0), *(part.lb for part in parts)]),
        np.concatenate([np.empty(0), *(part.ub for part in parts)]),
        np.array([part.linear for part in parts], dtype=bool).repeat(np.diff(ends, prepend=0)),
        any(part.differenced for part in parts),
    )


def mcp_of(function: Any, x0: Any, jac: Any, lb: Any, ub: Any) -> MCP:
    start = as_vector("x0", x0)
    n = len(start)
    domain, values = _domain(start, *as_bounds(lb, ub, n)), checked("F", function, (n,))
    jacobian = differenced(values, domain) if jac is None else checked("jac", jac, (n, n))
    return MCP(domain, values, jacobian, domain.lb, domain.ub)


def checked(name: str, function: Any, shape: tuple[int, ...] | None, args: tuple = ()) -> Any:
    """Wrap a function so that it gets a copy of x, and returns real numbers in a given shape."""
    _callable(name, function)

    def call(x: Vector, *more: Vector) -> Any:
        value = function(x.copy(), *more, *args)
        if sp.issparse(value) and shape and len(shape) == 2 and value.shape == shape:
            return sp.csr_array(value, dtype=float, copy=True)
        array = np.array(value.toarray() if sp.issparse(value) else value)
        if array.dtype.kind == "c":  # a Python float's root of a negative number
            array = np.where(array.imag == 0, array.real, np.nan)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must return numbers, not {type(value).__name__}")
        if shape is None:
            return array.astype(float).ravel()
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            wanted = f"the shape {shape}" if shape else "one number"
            raise ValueError(f"{name} must return {wanted}, but returned the shape {array.shape}")
        return array.astype(float).reshape(shape)

    return call


@dataclass
class _Constraint:
    values: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Matrix]
    lb: Vector
    ub: Vector
    hessian: Callable[[Vector, Vector], Matrix] | None = None
    linear: bool = False
    differenced: bool = False


def _constraint(name: str, given: Any, domain: Domain) -> _Constraint:
    n, args = len(domain.start), ()
    if hasattr(given, "A"):
        A = as_matrix(f"{name}.A", given.A)
        if A.shape[1] != n:
            raise ValueError(f"{name}.A must have {n} columns, but has shape {A.shape}")
        return _Constraint(
            A.dot, lambda x: A, *_limits(name, given.lb, given.ub, A.shape[0]), linear=True
        )
    if isinstance(given, Mapping):
        if given.get("type") not in ("eq", "ineq"):
            raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', not {given.get('type')!r}")
        fun, jac, hess, args = (
            given.get("fun"),
            given.get("jac"),
            None,
            tuple(given.get("args", ())),
        )
        lb, ub = 0.0, 0.0 if given["type"] == "eq" else inf
    elif hasattr(given, "fun"):
        fun, jac, hess, lb, ub = given.fun, given.jac, given.hess, given.lb, given.ub
        if np.any(given.keep_feasible):
            raise ValueError(f"{name}: keep_feasible is not supported; only bounds are always kept")
    else:
        raise TypeError(f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict")
    first = checked(f"{name}.fun", fun, None, args)(domain.start)
    values = remembered(
        checked(f"{name}.fun", fun, first.shape, args), {domain.start.tobytes(): first}
    )
    exact = callable(jac)
    return _Constraint(
        values,
        checked(f"{name}.jac", jac, (len(first), n), args)
        if exact
        else differenced(values, domain),
        *_limits(name, lb, ub, len(first)),
        checked(f"{name}.hess", hess, (n, n)) if callable(hess) else None,
        differenced=not exact,
    )


def remembered(
    function: Callable[[Vector], Any], known: dict[bytes, Any]
) -> Callable[[Vector], Any]:
    """Keep the values at recent points."""

    def call(x: Vector) -> Any:
        key = x.tobytes()
        if key not in known:
            known[key] = function(x)
            if len(known) > max(2, _REMEMBERED_BYTES / (2 * len(key) + 200)):
                del known[next(iter(known))]
        return known[key]

    return call


def _split(both: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the two halves of a function that gives a value and a gradient."""
    known: dict[bytes, Any] = {}

    def pair(x: Vector, args: tuple) -> Any:
        def copied(x: Vector) -> tuple:
            value, gradient = both(x, *args)
            return value, np.array(gradient)

        return remembered(copied, known)(x)

    return lambda x, *args: pair(x, args)[0], lambda x, *args: pair(x, args)[1]


def _callable(name: str, function: Any) -> Any:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    return function


def _bounds(bounds: Any, n: int) -> tuple[Vector, Vector]:
    if bounds is None:
        return as_bounds(None, None, n)
    if hasattr(bounds, "lb"):
        return _limits("bounds", bounds.lb, bounds.ub, n)
    if len(bounds) != n or any(np.shape(pair) != (2,) for pair in bounds):
        raise ValueError(f"bounds must be a Bounds object, or {n} pairs (lower, upper)")
    lower, upper = zip(*bounds, strict=True)
    return _limits("bounds", lower, upper, n)


def _limits(name: str, lb: Any, ub: Any, length: int) -> tuple[Vector, Vector]:
    lower, upper = (np.ravel(side)[0] if np.size(side) == 1 else side for side in (lb, ub))
    return as_bounds(lower, upper, length, f"{name}.")


def _domain(start: Vector, lb: Vector, ub: Vector) -> Domain:
    if (crossed := lb > ub).any():
        j = crossed.argmax()
        raise ValueError(
            f"the lower bound of x[{j}], {lb[j]:g}, exceeds its upper bound, {ub[j]:g}"
        )
    return Domain(np.clip(start, lb, ub) + 0.0, lb, ub)

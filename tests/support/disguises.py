"""Nonlinear programs with known minima, and changes of form that leave the minima as they are."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

import blockpivot as bp


@dataclass(frozen=True)
class Program:
    """`row` is None, or the value, gradient and Hessian of a function held within `limit`."""

    f: Callable
    gradient: Callable
    hessian: Callable
    start: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    row: tuple[Callable, Callable, Callable] | None = None
    limit: tuple[float, float] = (-np.inf, 0.0)
    original: Callable = np.array
    """Maps a point back to the variables before any disguise."""

    def minimize(self, derivatives, **options):
        """`derivatives` is one of DERIVATIVES."""
        order = DERIVATIVES[derivatives]
        given = dict([("jac", self.gradient), ("hess", self.hessian)][:order])
        rows = []
        if self.row:
            value, slope, bend = self.row
            known = {"jac": slope, "hess": lambda x, y: y[0] * bend(x)}
            known = {} if derivatives in ("differences", "values") else known
            rows = NonlinearConstraint(value, *self.limit, **known)
        bounds = Bounds(self.lb, self.ub)
        return bp.minimize(self.f, self.start, **given, bounds=bounds, constraints=rows, **options)


DERIVATIVES = {"Hessian": 2, "gradient": 1, "differences": 1, "values": 0}


def planted(seed, with_row, n=3):
    """Return a strictly convex program and its minimiser, at which one bound and the row hold."""
    rng = np.random.default_rng(seed)
    x, centre, mix = rng.normal(size=n), rng.normal(size=n), rng.normal(size=(n, n)) / 2
    held, reach = np.arange(n) == 0, np.cosh(x - centre).sum()
    slope = held - with_row * np.sinh(x - centre) - np.tanh(mix @ x) @ mix - x
    row = (
        lambda v: np.cosh(v - centre).sum() - reach,
        lambda v: np.sinh(v - centre),
        lambda v: np.diag(np.cosh(v - centre)),
    )
    program = Program(
        lambda v: np.logaddexp(mix @ v, -mix @ v).sum() + v @ v / 2 + slope @ v,
        lambda v: np.tanh(mix @ v) @ mix + v + slope,
        lambda v: mix.T * (1 - np.tanh(mix @ v) ** 2) @ mix + np.eye(n),
        x + rng.uniform(0.5, 1.5, n),
        np.where(held, x, -np.inf),
        np.full(n, np.inf),
        row if with_row else None,
    )
    return program, x


def transformed(p, origin=0.0, unit=1.0, constant=0.0, worth=1.0):
    """Return the program in u = origin + unit x, with the objective constant + worth f."""
    unit = np.broadcast_to(unit, p.start.shape)

    def back(u):
        return (u - origin) / unit

    def chained(f, gradient, hessian, worth, constant):
        return (
            lambda u: constant + worth * f(back(u)),
            lambda u: worth * gradient(back(u)) / unit,
            lambda u: worth * hessian(back(u)) / np.outer(unit, unit),
        )

    return Program(
        *chained(p.f, p.gradient, p.hessian, worth, constant),
        *(origin + unit * each for each in (p.start, p.lb, p.ub)),
        p.row and chained(*p.row, 1.0, 0.0),
        p.limit,
        lambda u: p.original(back(u)),
    )


def with_wide_bounds(p):
    return replace(p, lb=np.maximum(p.lb, -1e9), ub=np.minimum(p.ub, 1e9))


DISGUISES = {
    "far origin": lambda p: transformed(p, origin=1e5),
    "constant": lambda p: transformed(p, constant=1e7),
    "small units": lambda p: transformed(p, unit=1e-6),
    "large units": lambda p: transformed(p, unit=1e6),
    "mixed units": lambda p: transformed(p, unit=10.0 ** np.linspace(-4, 4, len(p.start))),
    "cheap": lambda p: transformed(p, worth=1e-8),
    "dear": lambda p: transformed(p, worth=1e8),
    "wide bounds": with_wide_bounds,
}


def penalised(p, x, weight):
    """Add weight (a'v - a'x)^2, which leaves the minimiser x where it is."""
    a = np.linspace(1, 2, len(x))
    return replace(
        p,
        f=lambda v: p.f(v) + weight * (a @ (v - x)) ** 2,
        gradient=lambda v: p.gradient(v) + 2 * weight * (a @ (v - x)) * a,
        hessian=lambda v: p.hessian(v) + 2 * weight * np.outer(a, a),
    )


def with_slack(p, x, weight):
    """Return `penalised`, with the square of a last variable that equals a'v - a'x."""
    a, n = np.append(np.linspace(1, 2, len(x)), -1), len(x)
    last = np.arange(n + 1) == n
    return Program(
        lambda v: p.f(v[:n]) + weight * v[n] ** 2,
        lambda v: np.append(p.gradient(v[:n]), 2 * weight * v[n]),
        lambda v: np.pad(p.hessian(v[:n]), (0, 1)) + np.diag(2 * weight * last),
        np.append(p.start, 0),
        np.append(p.lb, -np.inf),
        np.append(p.ub, np.inf),
        (lambda v: a @ (v - np.append(x, 0)), lambda v: a, lambda v: np.zeros((n + 1, n + 1))),
        (0.0, 0.0),
        lambda v: v[:n],
    )

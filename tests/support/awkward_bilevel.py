"""Seeded small bilevel programs in awkward but ordinary forms, graded by the leader's value.

Each starts as a model in small integers, whose optimum is found in rational arithmetic. The solver
may see it from another origin or in other units; its answer is mapped back before it is graded.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import inf

import numpy as np

import blockpivot as bp
from blockpivot.models import QP, Bilevel, Follower
from support import exact
from support.stress import FALSE, LIMIT, grade

FAR, HUGE = 1e5, 1e9
# A value may miss by this much, in the model's own small integers, and by its last few digits.
ALLOWED, ALLOWED_SHARE = 1e-5, 1e-14


@dataclass(frozen=True)
class Model:
    """Minimise with (P, q), while the follower does with (Q, c) in the variables marked `own`.

    Ax <= b holds for the follower, or for the leader where `coupling`; and 0 <= x <= ub.
    """

    P: np.ndarray
    q: np.ndarray
    Q: np.ndarray
    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    ub: np.ndarray
    own: np.ndarray
    coupling: np.ndarray

    def problem(self, origin=0.0, unit=1.0, rows=1.0, weights=(1.0, 1.0)):
        """Return the program in variables (x + origin) / unit, with scaled rows and objectives."""
        origin, unit = origin + 0 * self.q, unit + 0 * self.q
        A, b = (rows * self.A.T).T * unit, rows * (self.b + self.A @ origin)

        def level(P, q, weight, mine, limited):
            return QP(
                weight * P * np.outer(unit, unit), weight * unit * (q - P @ origin),
                A=A[mine], row_ub=b[mine], lb=np.where(limited, origin / unit, -inf),
                ub=np.where(limited, (self.ub + origin) / unit, inf),
            )  # fmt: skip

        follower = level(self.Q, self.c, weights[1], ~self.coupling, self.own)
        leader = level(self.P, self.q, weights[0], self.coupling, ~self.own)
        return Bilevel(leader, Follower(follower, self.own))

    def value(self, x):
        return exact.Program(self.P, self.q, 0 * self.ub, self.ub).value(exact.rational(x))

    def optimum(self):
        """Return the exact optimum, or inf, by enumerating the cases of the follower's conditions.

        The unknowns are x and the multipliers of the follower's rows. They are followed by the
        rows Ax and by the prices of the follower's variables, less their constant costs.
        """
        own, held, n = np.flatnonzero(self.own), np.flatnonzero(~self.coupling), len(self.q)
        size, free = n + len(held), np.full(len(self.b) + len(own), inf)
        A = np.vstack(
            [np.pad(self.A, ((0, 0), (0, len(held)))), np.c_[self.Q, self.A[held].T][own]]
        )
        program = exact.Program(
            np.pad(self.P, (0, len(held))), np.pad(self.q, (0, len(held))), np.zeros(size),
            np.r_[self.ub, inf * np.ones(len(held))], A, -free, np.r_[self.b, free[len(self.b) :]],
        )  # fmt: skip
        b, c, ub = map(exact.rational, (self.b, self.c, self.ub))
        # Each condition lists its cases, and each case the ranges that it imposes.
        conditions = [
            [[(n + k, 0, 0)], [(size + row, b[row], b[row])]] for k, row in enumerate(held)
        ] + [
            [
                [(j, 0, 0), (price, -c[j], inf)],
                [(price, -c[j], -c[j])],
                [(j, ub[j], ub[j]), (price, -inf, -c[j])],
            ]
            for price, j in enumerate(own, size + len(self.b))
        ]
        best, waiting = inf, [(program.lower, program.upper)]
        while waiting:
            program.lower, program.upper = waiting.pop()
            z = program.minimiser(program.P, program.q)[0]
            if z is None or program.value(z) >= best:
                continue
            values = np.r_[z, program.A @ z]
            for cases in conditions:
                if not any(
                    all(low <= values[k] <= high for k, low, high in case) for case in cases
                ):
                    waiting += [_narrowed(program.lower, program.upper, case) for case in cases]
                    break
            else:
                best = program.value(z)
        return best


def _narrowed(lower, upper, ranges):
    lower, upper = lower.copy(), upper.copy()
    for k, low, high in ranges:
        lower[k], upper[k] = max(lower[k], low), min(upper[k], high)
    return lower, upper


def drawn(rng, tracking=False, curved=False, size=None):
    """Return a model with a linear or `tracking` leader, and a linear or `curved` follower."""
    n, m, rows = size or (rng.integers(1, 3), rng.integers(2, 4), rng.integers(2, 4))

    def integers(*shape):
        return 1.0 * rng.integers(-9, 10, shape) * (rng.random(shape) < 0.8)

    A, own, flat = integers(rows, n + m), np.arange(n + m) >= n, np.zeros((n + m, n + m))
    b = A @ rng.integers(0, 8, n + m) + rng.integers(-2, 9, rows)
    P, q, Q = flat, integers(n + m), flat
    if tracking:
        P = 2 * np.diag(1.0 * (rng.random(n + m) < 0.85))
        q = -P @ rng.integers(0, 11, n + m)
    if curved:
        root = rng.integers(-2, 3, (rng.integers(1, m + 1), n + m))
        Q = 1.0 * root.T @ root
    coupling = (np.arange(rows) == 0) & (rng.random() < 0.3)
    return Model(P, q, Q, integers(n + m), A, b, np.full(n + m, 10.0), own, coupling)


def any_kind(rng):
    return drawn(rng, tracking=rng.random() < 0.3, curved=rng.random() < 0.3)


def weight(rng):
    return 10.0 ** rng.integers(4, 9)


def verdict(model, method="auto", origin=0.0, unit=1.0, **scales):
    """Grade the answer to the model as seen from an origin and in some units."""
    result = bp.solve(model.problem(origin, unit, **scales), method=method, **LIMIT)
    optimum = model.optimum()
    if result.status == "infeasible":
        return grade(result, lambda: optimum == inf)
    if result.x is None or optimum == inf:
        return grade(result, lambda: False)
    x = result.x * unit - origin
    excess = float(model.value(x) - optimum)
    # x itself is rounded, which a large cost magnifies.
    rounding = 1e-15 * abs(model.q + model.P @ x) @ (abs(x) + abs(origin) * (x != 0))
    allowed = ALLOWED + ALLOWED_SHARE * abs(float(optimum)) + rounding
    gap = result.gap / scales.get("weights", [1])[0]
    if excess > gap + allowed:
        return FALSE
    is_local = result.status == "locally_optimal"
    return grade(result, lambda: excess >= -allowed and (is_local or excess <= allowed))


def with_penalty(rng, model):
    """Give one or both levels a large linear cost on some variable."""
    q, c, levels = model.q.copy(), model.c.copy(), rng.integers(1, 4)
    if levels & 1:
        q[rng.integers(len(q))] = weight(rng)
    if levels & 2:
        c[rng.choice(np.flatnonzero(model.own))] = weight(rng)
    return replace(model, q=q, c=c)


def far_origin(rng):
    model = drawn(rng)
    return model, {"origin": FAR * rng.choice([-1, 0, 1, 1], len(model.q))}


def other_units(rng):
    model, spread = any_kind(rng), rng.choice([3, 6])
    unit, rows, weights = (
        10.0 ** rng.uniform(-spread, spread, count) for count in (len(model.q), len(model.b), 2)
    )
    return model, {"unit": unit, "rows": rows, "weights": weights}


def penalty(rng):
    return with_penalty(rng, any_kind(rng)), {}


def big_m(rng):
    """Some rows bind only while a variable is near zero, and there may be a penalty as well."""
    model = drawn(rng, tracking=rng.random() < 0.2)
    A = model.A.copy()
    for row in rng.choice(len(A), rng.integers(1, 3), replace=False):
        A[row, rng.integers(A.shape[1])] = -(10.0 ** rng.integers(4, 8))
    model = replace(model, A=A)
    return with_penalty(rng, model) if rng.random() < 0.5 else model, {}


def square_penalty(rng):
    """One level pays w (a'x - t)^2, written out or with the misfit as two variables of its own."""
    model, w, is_leader = any_kind(rng), weight(rng), rng.random() < 0.6
    n, (P, q) = len(model.q), ("Pq" if is_leader else "Qc")
    a = 1.0 * rng.integers(-3, 4, n)
    target = a @ rng.integers(0, 8, n)
    if rng.random() < 0.5:
        squared = {P: 2 * w * np.outer(a, a), q: -2 * w * target * a}
        # The constant w t^2 is left out, so the value is large and only its last digits tell.
        return replace(model, **{k: getattr(model, k) + v for k, v in squared.items()}), {}
    wider = {name: np.pad(getattr(model, name), (0, 2)) for name in "PqQc"}
    wider[P][n:, n:] = 2 * w * np.eye(2)
    misfit = np.r_[a, -1, 1]
    return Model(
        **wider, A=np.vstack([np.pad(model.A, ((0, 0), (0, 2))), misfit, -misfit]),
        b=np.r_[model.b, target, -target], ub=np.r_[model.ub, 500, 500],
        own=np.r_[model.own, [not is_leader] * 2], coupling=np.r_[model.coupling, [is_leader] * 2],
    ), {}  # fmt: skip


def loose_bounds(rng):
    """Variables with no natural upper bound get one of 1e9, which the optimum may reach."""
    model = any_kind(rng)
    model = replace(model, ub=np.where(rng.random(len(model.q)) < 0.8, HUGE, model.ub))
    return with_penalty(rng, model) if rng.random() < 0.2 else model, {}


def tracking(rng):
    return drawn(rng, tracking=True, curved=rng.random() < 0.3), {"origin": FAR}


def quadratic_follower(rng):
    model = drawn(rng, curved=True)
    model = with_penalty(rng, model) if rng.random() < 0.3 else model
    return model, {"origin": FAR * rng.integers(2)}


FORMS = {
    "far origin": far_origin,
    "other units": other_units,
    "penalty": penalty,
    "big-M": big_m,
    "square penalty": square_penalty,
    "bounds of 1e9": loose_bounds,
    "tracking leader": tracking,
    "quadratic follower": quadratic_follower,
}


def graded(form, seed, method="auto"):
    model, view = FORMS[form](np.random.default_rng([seed, list(FORMS).index(form)]))
    return verdict(model, method, **view)


FAMILIES = {f"bilevel, {form}": partial(graded, form) for form in FORMS}

"""Grade an answer by the exact truth of its problem.

Residuals and duals play no part. Whoever builds a case says what its real costs, its units and its
origin are, so the allowed error does not grow with a constant, the origin or a penalty's weight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

import blockpivot as bp
from support import exact
from support.stress import CLAIMS, FALSE, LIMIT, RIGHT, UNDECIDED

# The share of the real costs by which a value may be wrong, and of a row's size by which it may be
# violated. It is a thousand times the default `tol`, so that no sound answer is a close call.
SHARE = 1e-6
# The same for the distance from an LCP's solution. In a symmetric LCP, which is a QP, the value is
# wrong by the square of the distance, so `SHARE` would ask far more of it than of the QP.
DISTANCE = 1e-4
# The relative error of storing a number in a double, with a few last bits to spare.
STORAGE = 4 * np.finfo(float).eps
# A row is a sum of up to this many rounded terms, so it holds only to so many times `STORAGE`.
ROW_TERMS = 16

FUNCTIONS = {"lcp": bp.solve_lcp, "lp": bp.solve_lp, "qp": bp.solve_qp, "ls": bp.least_squares}


@dataclass
class Case:
    """A problem, with what its modeller knows of its scale."""

    kind: str
    """A key of `FUNCTIONS`."""
    data: dict
    """That function's arguments, as dense arrays."""
    slopes: np.ndarray | float = 0.0
    """The real cost of moving each variable by 1, without penalties."""
    curvatures: np.ndarray | float = 0.0
    """The same for the square of the move."""
    spread: float = 0.0
    """Real costs that belong to no variable, such as the variance that a regression explains."""
    units: np.ndarray | float = 1.0
    """A small but meaningful move of each variable."""
    origin: np.ndarray | float = 0.0
    meant: dict | None = None
    """The data before rounding, where that rounding must not change the answer."""
    sparse: bool = False

    def arguments(self):
        stored = sp.csr_array if self.sparse else np.array
        return {name: (stored if a.ndim == 2 else np.array)(a) for name, a in self.data.items()}

    def solve(self, **options):
        return FUNCTIONS[self.kind](**self.arguments(), **LIMIT | options)

    @cached_property
    def program(self):
        data = dict(self.meant or self.data)
        if self.kind == "ls":
            return exact.Program.of_least_squares(**data)
        if self.kind == "lp":
            data |= {"P": np.zeros(2 * data["c"].shape), "q": data.pop("c")}
        return exact.Program(**data)

    @cached_property
    def truth(self):
        if self.kind == "lcp":
            return exact.solve_lcp(**self.meant or self.data)
        return self.program.solve()

    @cached_property
    def moves(self):
        """The size of each variable's decision, counted from its origin."""
        return abs(self.truth.x.astype(float) - self.origin) + self.units

    @cached_property
    def allowed_error(self):
        """A share of the real costs, and what storing the exact solution does to its value.

        That moves the objective, and also each row, whose move is worth its exact dual.
        """
        costs = self.spread + np.sum((self.slopes + self.curvatures * self.moves) * self.moves)
        x, program = self.truth.x, self.program
        on_a_bound = (x == program.lower[: len(x)]) | (x == program.upper[: len(x)])
        blur = STORAGE * abs(x.astype(float)) * ~on_a_bound
        slopes = abs(program.gradient(x).astype(float)) + abs(program.P.astype(float)) @ blur
        rows = ROW_TERMS * abs(program.A.astype(float)) @ blur
        return SHARE * costs + slopes @ blur + abs(self.truth.row_duals.astype(float)) @ rows

    def grade(self, result):
        if result.status not in CLAIMS:
            return "hang" if result.status == "time_limit" else UNDECIDED
        return FALSE if self.fault(result) else RIGHT

    def fault(self, result):
        """Say what is false in a result that makes a claim, or return None."""
        claim = "optimal" if result.status == "locally_optimal" else result.status
        if claim != self.truth.status:
            return f"status: {result.status}, but the problem is {self.truth.status}"
        if claim == "optimal":
            fault = self.broken_limit(result.x) or (
                self.wrong_point(result.x) if self.kind == "lcp" else self.wrong_value(result)
            )
            if fault:
                return fault
        return None if result.verify() else "verify: it refuses a right answer"

    def broken_limit(self, x):
        lb, ub = self.data["lb"], self.data["ub"]
        # Bounds that rounding has crossed leave the room between them.
        if not ((np.minimum(lb, ub) <= x) & (x <= np.maximum(lb, ub))).all():
            return "bound: x is outside its bounds"
        if "A" not in self.data:
            return None
        A, best = abs(self.data["A"]), self.truth.x.astype(float)
        # The smallest term sets the size of a row that is idle, so that a big M does not.
        idle = np.where(A > 0, A * self.units, np.inf).min(axis=1)
        allowed = SHARE * (A @ abs(best - self.origin) + idle) + STORAGE * A @ abs(best)
        violations = self.program.violations(exact.rational(x))[len(x) :]
        if (violations > allowed).any():
            worst = np.argmax(violations / allowed)
            return f"row: {worst} is violated by {violations[worst]:.3g} > {allowed[worst]:.3g}"
        return None

    def wrong_point(self, x):
        best = self.truth.x.astype(float)
        allowed = DISTANCE * self.units * np.max(self.moves / self.units) + STORAGE * abs(best)
        excess = np.max(abs(x - best) / allowed)
        return f"distance: {excess:.3g} times what is allowed" if excess > 1 else None

    def wrong_value(self, result):
        x, best, allowed = exact.rational(result.x), self.truth.value, self.allowed_error
        value = self.program.value(x)
        if abs(value - best) > allowed:
            if not self.is_local_claim(result, x):
                return f"value: at x it is off by {float(value - best):.3g} > {allowed:.3g}"
            best = value
        error, allowed = (
            float(exact.Rational(result.objective) - best),
            allowed + STORAGE * abs(best),
        )
        if abs(error) > allowed:
            return f"objective: as reported it is off by {error:.3g} > {float(allowed):.3g}"
        return None

    def is_local_claim(self, result, x):
        """Is this a first-order point of a nonconvex program, and called no more than that?"""
        return (
            result.status == "locally_optimal"
            and not exact.is_semidefinite(self.program.P)
            and self.program.descent_on_tangent(x) <= self.allowed_error
        )

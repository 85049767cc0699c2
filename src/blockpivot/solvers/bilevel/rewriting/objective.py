"""A program with pairs whose objective was made convex, and the way back to the one given."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.pairs import MPCC
from blockpivot.models.bilevel.result import BilevelResult
from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.models.tolerances import ROW_ROUNDING
from blockpivot.models.verification.checker import objective_at
from blockpivot.solvers.bilevel.duality import whole_stake
from blockpivot.solvers.bilevel.rewriting.multiples import promising_multiples
from blockpivot.solvers.bilevel.rewriting.partners import ever_more_products
from blockpivot.solvers.bilevel.rewriting.products import Factors, Products, with_functions_split
from blockpivot.solvers.core.convexity import is_convex

# A coefficient that is this share of its terms has cancelled. What is left is the round-off of a
# few products and a sum, and would make a convex objective look indefinite.
_CANCELLED = 1e-13
# Terms so much larger than a product of the given objective could swallow it as round-off.
_MOST_GROWTH = 1e4
_DIFFERS = (
    "The search proved this point optimal for a convex form of the objective, but rounding parts "
    "that form from the objective itself. Try tighter bounds, or units that make the data alike."
)


@dataclass(frozen=True)
class Rewritten:
    """`mpcc` has the `given` objective plus these multiples of these products, less a `constant`.

    It may have further variables, after those of the given program.
    """

    given: QP
    mpcc: MPCC
    products: Products
    multiples: Vector
    constant: float

    def restore(self, result: BilevelResult) -> None:
        """Turn a result on `mpcc` into the given objective's value, bound and duals."""
        result.bound += self.constant
        if (whole := result.x) is None:
            return
        given, n = self.given, len(self.given.q)
        result.x = x = whole[:n].copy()
        if result.row_duals is not None and result.bound_duals is not None:
            duals = np.append(result.bound_duals, result.row_duals) - self._duals_added(whole)
            result.row_duals = y = duals[len(whole) :]
            of_fixed = given.P @ x + given.q - y @ given.A
            result.bound_duals = np.where(given.lb == given.ub, of_fixed, duals[:n])
        if result.certificate is not None:
            result.certificate = result.certificate[:n]
        elif result.objective is not None:
            rewritten, result.objective = result.objective + self.constant, objective_at(given, x)
            assert result.objective is not None
            if result.status != Status.OPTIMAL:
                result.bound = min(result.bound, result.objective)
            elif abs(result.objective - rewritten) <= self._allowed_difference(whole, result._tol):
                result.bound = result.objective - (rewritten - result.bound)
            else:
                result.status, result.message, result._check = Status.INACCURATE, _DIFFERS, None
                result.bound = min(result.bound, result.objective)

    def _duals_added(self, x: Vector) -> Vector:
        """Return the products' gradient at x, as duals of the variables and rows.

        Of two factors, one is zero. It takes the other's value, times the multiple, as its dual.
        """
        index, limit = self.products.index, self.products.limit
        sizes = np.append(abs(x), abs(self.mpcc.program.A) @ abs(x))
        factors, terms = self.mpcc.values(x)[index] - limit, sizes[index] + abs(limit)
        factors[abs(factors) <= ROW_ROUNDING * terms] = 0
        lower, upper = self.mpcc.limits
        factors[(lower == upper)[index]] = 0
        weights = self.multiples[:, None] * factors[:, ::-1]
        return np.bincount(index.ravel(), weights.ravel(), len(sizes)).astype(float)

    def _allowed_difference(self, whole: Vector, tol: float) -> float:
        x = whole[: len(self.given.q)]
        terms = abs(self.constant) + sum(
            abs(z) @ (abs(p.q) + abs(p.P) @ abs(z))
            for p, z in ((self.given, x), (self.mpcc.program, whole))
        )
        return float(tol * whole_stake(self.mpcc.program, whole) + ROW_ROUNDING * terms)


def convex_form(problem: MPCC, partners: Matrix | None = None) -> Rewritten | None:
    """Look for a convex objective that has the same value at each feasible point.

    `partners` marks, in the shape of the rows, variables that are known to multiply an equality.
    """
    factors = Factors(split := with_functions_split(problem))
    if partners is not None:
        partners = sp.csr_array(partners, copy=True)
        partners.resize(split.program.A.shape)
    for products in ever_more_products(factors, partners):
        for multiples in promising_multiples(*factors.multiplied_out(products)):
            used = multiples[:-1] != 0
            found = _added_up(problem.program, factors, products[used], multiples[:-1][used])
            if found is not None:
                return found
    return None


def _added_up(given: QP, factors: Factors, added: Products, multiples: Vector) -> Rewritten | None:
    """Add the products to the objective, and return the sum if it is convex.

    This is the check that a global optimum rests on. It trusts nothing of how the multiples were
    found: each coefficient is summed anew, and stays in the objective unless it is round-off.
    """
    p, x = factors.problem.program, factors.fixed_point
    left, right = (factors.slopes[side] for side in added.index.T)
    left = sp.diags_array(multiples) @ left
    half, half_terms = left.T @ right, abs(left).T @ abs(right)
    P, terms = factors.P + half + half.T, abs(factors.P) + half_terms + half_terms.T
    stays = abs(P) > _CANCELLED * terms
    is_swamped = (terms > _MOST_GROWTH * abs(factors.P)) * (factors.P != 0)
    if not np.isfinite(terms.data).all() or (is_swamped > stays).count_nonzero():
        return None
    P = P * stays

    a, b = (factors.offsets[added.index] - added.limit).T
    q = factors.moves * (p.q + p.P @ x) + b @ left + (multiples * a) @ right
    q_terms = abs(p.q) + abs(p.P) @ abs(x) + abs(b) @ abs(left) + abs(multiples * a) @ abs(right)
    q[abs(q) <= _CANCELLED * q_terms] = 0
    constant = float(x @ (p.q + p.P @ x / 2) + multiples @ (a * b))
    program = QP(P, q, A=p.A, row_lb=p.row_lb, row_ub=p.row_ub, lb=p.lb, ub=p.ub)
    if not is_convex(program):
        return None
    return Rewritten(given, replace(factors.problem, program=program), added, multiples, constant)

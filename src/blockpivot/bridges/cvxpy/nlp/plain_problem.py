"""Copy a nonlinear problem into the few forms that CVXPY's `nlp=True` route gets right.

That route drops the constraint classes NonNeg, NonPos and Zero, and bounds with Parameters. It
cannot start a symmetric variable, and takes every denominator for nonnegative, even a number. It
also writes its starts into the variables, so the copy has its own.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.solvers import nlp_solving_chain

from blockpivot.bridges.cvxpy.checking.bounds import declared_bounds
from blockpivot.bridges.cvxpy.checking.checks import COMPARISONS
from blockpivot.bridges.cvxpy.checking.refusals import refuse_with_nlp
from blockpivot.bridges.cvxpy.compiled.naming import name_constraint, quote
from blockpivot.bridges.cvxpy.evaluation import Evaluation, dense, value_of
from blockpivot.bridges.cvxpy.identity import NAME
from blockpivot.models.inputs import INFINITE_BOUND


class PlainVariable:
    """A variable with numbers for bounds, and one entry for each free entry of the user's."""

    def __init__(self, original: Any, at: Evaluation) -> None:
        _require_differentiable(original)
        self.original, self._spread = original, _spreading(original)
        lb, ub = (np.broadcast_to(b, original.shape) for b in declared_bounds(original, at))
        if not ((lb < INFINITE_BOUND) & (ub > -INFINITE_BOUND)).all():
            raise ValueError(f"NaN or a misplaced infinity in the bounds of variable {original}.")
        self.lb, self.ub = self._packed(lb, np.maximum), self._packed(ub, np.minimum)
        self.crossed = bool((self.lb > self.ub).any())
        self.variable = self.expression = cp.Variable(
            self.lb.shape,
            name=original.name(),
            bounds=None if self.crossed else [self.lb, self.ub],
            nonneg=original.is_nonneg(),
            nonpos=original.is_nonpos(),
        )
        if self._spread is not None:
            self.expression = cp.reshape(self._spread @ self.variable, original.shape, order="F")

    def start(self, at_random: bool) -> None:
        """Set the start by CVXPY's rules: the user's value, or else one within the bounds."""
        given, box = value_of(self.original), self.original.sample_bounds if at_random else None
        if given is not None and box is None:
            start = self._packed(dense(given), np.maximum)
        elif at_random:
            low, high = (
                (self.lb, self.ub) if box is None else (self._packed(b, np.maximum) for b in box)
            )
            if not (np.isfinite(low).all() and np.isfinite(high).all()):
                raise ValueError(
                    f"best_of needs a value, finite bounds or finite sample_bounds for variable "
                    f"{self.original.name()}"
                )
            start = np.random.uniform(low, high, low.shape)  # noqa: NPY002  (as CVXPY draws them)
        else:
            below, above = np.isfinite(self.lb), np.isfinite(self.ub)
            lb, ub = np.where(below, self.lb, 0.0), np.where(above, self.ub, 0.0)
            start = np.select([below & above, below, above], [(lb + ub) / 2, lb + 1, ub - 1], 0.0)
        self.variable.save_value(np.asarray(np.clip(start, self.lb, self.ub)))

    def in_full(self, packed: np.ndarray) -> Any:
        if self._spread is None:
            return packed
        if self.original.attributes["diag"]:
            return sp.diags_array(packed)
        return (self._spread @ packed).reshape(self.original.shape, order="F")

    def _packed(self, full: Any, join: np.ufunc) -> np.ndarray:
        """Return the free entries; `join` merges those that are mirror images."""
        full = np.broadcast_to(np.asarray(full, dtype=float), self.original.shape)
        if self._spread is None:
            return full.copy()
        return join.reduceat(full.ravel("F")[self._spread.indices], self._spread.indptr[:-1])


def _spreading(variable: Any) -> sp.csc_array | None:
    """Return the matrix that spreads the free entries of a structured variable over its places."""
    places = np.arange(variable.size).reshape(variable.shape, order="F")
    if variable.attributes["symmetric"]:
        upper = np.triu_indices(len(places))
        rows = [places[upper], places.T[upper]]
    elif variable.attributes["diag"]:
        rows = [places.diagonal()]
    elif variable.sparse_idx is not None:
        rows = [places[variable.sparse_idx]]
    else:
        return None
    columns = np.tile(np.arange(len(rows[0])), len(rows))
    shape = variable.size, len(rows[0])
    return sp.csc_array((np.ones(len(columns)), (np.concatenate(rows), columns)), shape).sign()


class PlainProblem:
    """Minimise `sense` times the objective, without Parameters, subject to <= and == alone."""

    def __init__(self, problem: Any) -> None:
        self.empty = {
            each.id: np.zeros(each.shape) for each in problem.variables() if not each.size
        }
        self._at = Evaluation(self.empty)
        self.variables = [
            PlainVariable(each, self._at) for each in problem.variables() if each.size
        ]
        self._copies = {id(each.original): each.expression for each in self.variables}
        self.assumes_signs = False
        """Whether CVXPY will look only where some denominator is positive."""
        self.sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
        objective = self._copy(problem.objective.expr)
        self.constraints = {
            constraint.id: self._comparison(constraint, position)
            for position, constraint in enumerate(problem.constraints)
            if constraint.size
        }
        self.problem = cp.Problem(
            cp.Minimize(objective if self.sense > 0 else -objective), [*self.constraints.values()]
        )

    def _comparison(self, constraint: Any, position: int) -> Any:
        if not isinstance(constraint, COMPARISONS):
            refuse_with_nlp(constraint)
        sides = [*map(self._copy, constraint.args), cp.Constant(0.0)][:2]
        low, high = sides[::-1] if isinstance(constraint, NonNeg) else sides
        equal, absent = isinstance(constraint, Equality | Zero), np.zeros((), dtype=bool)
        for side, outward in (low, -1), (high, 1):
            if isinstance(side, cp.Constant):
                limit = outward * dense(side.value)
                absent = absent | (limit >= INFINITE_BOUND)
                if not (limit > -INFINITE_BOUND).all() or (equal and absent.any()):
                    name = name_constraint(constraint, position)
                    raise ValueError(f"NaN or a misplaced infinity in {name}.")
        if absent.any():  # these entries become 0 <= 1
            absent = np.broadcast_to(absent, constraint.shape)
            low, high = _filled(low, absent, 0.0), _filled(high, absent, 1.0)
        return Equality(low, high) if equal else Inequality(low, high)

    def _copy(self, node: Any) -> Any:
        if id(node) not in self._copies:
            self._copies[id(node)] = self._new_copy(node)
        return self._copies[id(node)]

    def _new_copy(self, node: Any) -> Any:
        _require_differentiable(node)
        if isinstance(node, cp.Constant):
            return node
        if not node.size:
            return cp.Constant(np.zeros(node.shape))
        arguments = [*map(self._copy, node.args)]
        if not isinstance(node, Wrap) and all(each.is_constant() for each in arguments):
            return cp.Constant(self._at.value(node))
        if isinstance(node, DivExpression):
            return self._quotient(*arguments)
        data = node.get_data() or ()
        if not any(isinstance(item, cp.Parameter) for item in data):
            return node.copy(arguments)
        # An exponent, or the threshold of huber, is not among the arguments.
        data = (float(item.value) if isinstance(item, cp.Parameter) else item for item in data)
        return type(node)(*arguments, *data)

    def _quotient(self, above: Any, below: Any) -> Any:
        if below.is_constant():
            return cp.multiply(1 / dense(below.value), above)
        if below.is_nonpos():
            return -above / -below
        self.assumes_signs |= not below.is_nonneg()
        return above / below


def is_smooth(problem: Any) -> bool:
    """Tell whether `nlp=True` takes this problem, by starting it on a copy.

    CVXPY's own test passes some atoms that it then cannot differentiate.
    """
    leaves = *problem.variables(), *problem.parameters(), *problem.constants()
    if any(leaf.is_complex() for leaf in leaves):
        return False
    if any(value_of(parameter) is None for parameter in problem.parameters()):
        return False
    try:
        plain = PlainProblem(problem).problem
        if not plain.is_dnlp():
            return False
        with warnings.catch_warnings(action="ignore"):
            nlp_solving_chain.solve_nlp(plain, NAME, False, False, max_iter=0)
    except (cp.SolverError, ValueError):
        return False
    return True


def _require_differentiable(node: Any) -> None:
    """Refuse arrays of three or more dimensions, and expressions that hold constraints."""
    if not isinstance(node, Atom | Leaf) or isinstance(node, SuppFuncAtom) or node.ndim > 2:
        raise cp.SolverError(f"With nlp=True, BLOCKPIVOT does not support {quote(node)}.")


def _filled(side: Any, absent: np.ndarray, number: float) -> Any:
    if isinstance(side, cp.Constant):
        return cp.Constant(np.where(absent, number, dense(side.value)))
    return cp.multiply(1.0 - absent, side) + number * absent

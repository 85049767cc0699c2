"""Evaluate the user's expressions at a point, without giving values to their variables."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import Variable
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.imag import imag
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.transforms.indicator import indicator


class OpaqueError(Exception):
    """The expression has no value short of solving another problem."""


@cache
def kinds_of(kind: type) -> frozenset[type]:
    """Return a class and its bases: `isinstance` is several times slower on CVXPY's classes."""
    return frozenset(kind.__mro__)


def dense(value: Any) -> np.ndarray:
    if type(value) is np.ndarray:
        return value
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def value_of(leaf: Any) -> Any:
    """Return a leaf's value. CVXPY warns if that of a sparse one is read in the usual way."""
    if leaf.sparse_idx is None:
        return leaf.value
    return None if leaf.value_sparse is None else leaf.value_sparse.toarray()


class Evaluation:
    """Values at one point, and how far they can move if every number is slightly off.

    `given` has the values of the Variables by id, and of any Parameters that differ from their own.
    A number may be off by `relative` times its size. A variable, and the argument of a nonlinear
    atom, for which CVXPY adds a variable, may be off by `absolute` too. These errors are carried
    forward without cancelling, as in running error analysis.
    """

    def __init__(self, given: Mapping[int, Any], relative: float = 0, absolute: float = 0) -> None:
        self._given, self._relative, self._absolute = given, relative, absolute
        self._values: dict[int, Any] = {}
        self._estimates: dict[int, tuple[Any, Any]] = {}
        self.indicated: list[Any] = []
        """The constraints inside the indicator functions that were met, and counted as zero."""

    def value(self, node: Any) -> Any:
        key = id(node)
        if key not in self._values:
            self._values[key] = self._new_value(node)
        return self._values[key]

    def estimate(self, node: Any) -> tuple[Any, Any]:
        """Return the value and a bound on its error. This costs several times as much."""
        key = id(node)
        if key not in self._estimates:
            self._estimates[key] = self._new_estimate(node)
        return self._estimates[key]

    def _new_value(self, node: Any) -> Any:
        kinds = kinds_of(node.__class__)
        if Leaf in kinds:
            given = self._given.get(getattr(node, "id", -1))
            value = value_of(node) if given is None else given
        elif indicator in kinds:
            self.indicated += node.args
            value = 0.0
        elif Atom not in kinds or SuppFuncAtom in kinds:
            raise OpaqueError
        elif 0 in node.shape:
            value = np.zeros(node.shape)
        else:
            value = node.numeric([*map(self.value, node.args)])
        return value if type(value) is np.ndarray or sp.issparse(value) else np.asarray(value)

    def _new_estimate(self, node: Any) -> tuple[Any, Any]:
        value = self.value(node)
        if not isinstance(node, Atom) or 0 in node.shape:
            error = self._relative * abs(value)
            return value, error + self._absolute if isinstance(node, Variable) else error
        values, errors = map(list, zip(*map(self.estimate, node.args), strict=True))
        if isinstance(node, imag):
            return value, errors[0]
        if not isinstance(node, AffAtom | QuadForm) or isinstance(node, DivExpression):
            return self._by_nudging(node, [*map(dense, values)], [*map(dense, errors)])
        # These only add and multiply, so at the magnitudes nothing cancels.
        sizes = [abs(each) for each in values]
        larger = [size + error for size, error in zip(sizes, errors, strict=True)]
        return node.numeric(values), abs(node.numeric(larger) - node.numeric(sizes))

    def _by_nudging(self, node: Any, values: list[Any], errors: list[Any]) -> tuple[Any, Any]:
        """Move each argument up, down and away from zero: an atom grows in one of these ways."""
        value, total = node.numeric(values), np.zeros(())
        for k, argument in enumerate(node.args):
            error = errors[k] + (0.0 if argument.is_constant() else self._absolute)
            largest = np.zeros(())
            for step in error, -error, error * np.sign(values[k]):
                moved = node.numeric([*values[:k], np.asarray(values[k] + step), *values[k + 1 :]])
                # Rounding may have left the point just outside the atom's domain.
                value = np.where(np.isfinite(value), value, moved)
                largest = np.fmax(largest, np.where(np.isfinite(moved), abs(moved - value), 0.0))
            total = total + largest
        if isinstance(node, Power) and node.p_used is not None:  # the fraction that is compiled
            total = total + np.nan_to_num(abs(abs(values[0]) ** float(node.p_used) - abs(value)))
        return value, total + self._relative * abs(value)

"""Where the user's variables and constraints lie among the compiled columns and rows."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.cvx_attr2constr import recover_value_for_leaf

from blockpivot.bridges.cvxpy.user_model import UserModel
from blockpivot.models.inputs import Indices, Vector


class Layout:
    """The rows and columns of one compiled problem."""

    def __init__(self, compiled: Any, model: UserModel | None) -> None:
        self.compiled, self.model = compiled, model

    def constraints_at(self, rows: Indices) -> Iterator[tuple[Any, Indices]]:
        """Yield each compiled constraint that has some of these sorted rows, and its entries."""
        start = 0
        for constraint in self.compiled.constraints:
            first, last = np.searchsorted(rows, [start, start + constraint.size])
            if first < last:
                yield constraint, rows[first:last] - start
            start += constraint.size

    def variables_at(self, columns: Indices) -> Iterator[tuple[Any, Indices]]:
        """Yield each compiled variable that has some of these sorted columns, and its entries."""
        for variable in self.compiled.variables:
            start = self.compiled.var_id_to_col[variable.id]
            first, last = np.searchsorted(columns, [start, start + variable.size])
            if first < last:
                yield variable, columns[first:last] - start

    def by_variable(self, vector: Vector, *, dual: bool = False) -> dict[Any, np.ndarray]:
        """Split a vector over the columns into an array for each of the user's real variables."""
        variables = self.model.variables if self.model else self.compiled.variables
        new_ids = self.model.compiled_ids() if self.model else {}
        arrays = {}
        for variable in variables:
            if variable.is_complex():
                continue
            key = new_ids.get(variable.id, [variable.id])[0]
            if key not in self.compiled.var_id_to_col:
                arrays[variable] = np.zeros(variable.shape)
                continue
            start, shape = self.compiled.var_id_to_col[key], self.compiled.id_to_var[key].shape
            part = vector[start : start + prod(shape)].reshape(shape, order="F")
            arrays[variable] = _in_full(variable, part, dual) if variable.num_attributes else part
        return arrays


def _in_full(variable: Any, part: np.ndarray, dual: bool) -> np.ndarray:
    """Undo the packing of a symmetric, diagonal or sparse variable."""
    full = recover_value_for_leaf(variable, part, project=False)
    if sp.issparse(full):
        return full.toarray()
    if dual and variable.attributes["symmetric"]:
        # One column stands for an entry and its mirror image, which share its multiplier.
        return np.where(np.eye(variable.shape[-1], dtype=bool), full, full / 2)
    return full

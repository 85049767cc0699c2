"""A convex quadratic program with second-order cones."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from blockpivot.models.inputs import Matrix, MatrixLike, Vector, as_matrix, as_vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import zero_matrix

_NAMES = ("q", "G", "h", "cones", "P", "A", "row_lb", "row_ub", "lb", "ub")


class SOCP:
    """Minimise x'Px/2 + q'x subject to rows and bounds as in a QP, and to second-order cones.

    `cones` lists sizes, which cut s = Gx + h into consecutive blocks. Each block (t, u) must have
    |u| <= t. P is positive semidefinite, and None is no quadratic term or no limit.

    The duals are shadow prices: Px + q = A' row_duals + G' cone_duals + bound_duals. Each block of
    `cone_duals` lies in its cone and is orthogonal to its block of s, and the objective's
    derivative in h is -cone_duals. These are also the signs of CVXPY's `SOC` constraint.
    """

    __slots__ = ("A", "G", "P", "cones", "h", "lb", "q", "row_lb", "row_ub", "ub")

    def __init__(
        self,
        q: ArrayLike,
        G: MatrixLike,
        h: ArrayLike,
        cones: ArrayLike,
        *,
        P: MatrixLike | None = None,
        A: MatrixLike | None = None,
        row_lb: ArrayLike | None = None,
        row_ub: ArrayLike | None = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
    ) -> None:
        if P is None:
            q = as_vector("q", q)
            P = zero_matrix(len(q))
        self._take(QP(P, q, A=A, row_lb=row_lb, row_ub=row_ub, lb=lb, ub=ub))
        self.G = as_matrix("G", G)
        if self.G.shape[1] != len(self.q):
            raise ValueError(f"G must have {len(self.q)} columns, but has shape {self.G.shape}")
        self.h = as_vector("h", h, self.G.shape[0])
        self.cones = _as_sizes(cones, len(self.h))

    @staticmethod
    def _of_checked(rest: QP, G: Matrix, h: Vector, cones: NDArray[np.int32]) -> "SOCP":
        """Add cones to a QP, without checking any of the arrays again."""
        problem = object.__new__(SOCP)
        problem._take(rest)
        problem.G, problem.h, problem.cones = G, h, cones
        return problem

    def _take(self, rest: QP) -> None:
        self.P, self.q, self.A, self.lb, self.ub = rest.P, rest.q, rest.A, rest.lb, rest.ub
        self.row_lb, self.row_ub = rest.row_lb, rest.row_ub

    def _without_cones(self) -> QP:
        return QP._of_checked(self.P, self.q, self.A, self.row_lb, self.row_ub, self.lb, self.ub)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _NAMES}

    def _with_changes(self, changes: dict[str, Any]) -> "SOCP":
        """Return a problem with checked copies of some new arguments. It shares the others."""
        for name in changes:
            if name not in _NAMES:
                raise ValueError(f"the problem has no {name!r}; choose from {', '.join(_NAMES)}")
        changed = SOCP(**self._arguments() | changes)
        for name in changes:
            setattr(changed, name, getattr(changed, name).copy())
        return changed

    def __reduce__(self) -> tuple[Any, ...]:
        """Check the data again on arrival: a transport may hand over unaligned buffers."""
        return _rebuilt, (self._arguments(),)

    def __repr__(self) -> str:
        return (
            f"<SOCP with {len(self.lb)} variables, {len(self.row_lb)} rows "
            f"and {len(self.cones)} cones>"
        )


def _rebuilt(arguments: dict[str, Any]) -> SOCP:
    return SOCP(**arguments)


def _as_sizes(cones: ArrayLike, rows: int) -> NDArray[np.int32]:
    sizes = np.atleast_1d(cones)
    if sizes.ndim > 1 or (sizes.size and (sizes.dtype.kind not in "iu" or sizes.min() < 1)):
        raise ValueError(f"cones must be a list of positive integers, not {cones!r}")
    if sizes.sum() != rows:
        raise ValueError(f"the sizes in cones add up to {sizes.sum():.0f}, but G has {rows} rows")
    return sizes.astype(np.int32)

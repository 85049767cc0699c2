"""Read CVXPY's compiled problem into a program, or say which of its data are not numbers."""

from dataclasses import dataclass
from math import isfinite
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import SOC, NonNeg, Zero
from cvxpy.error import SolverError

from blockpivot.bridges.cvxpy.compiled.layout import Layout
from blockpivot.bridges.cvxpy.compiled.naming import listing, name_columns, name_rows, quote
from blockpivot.bridges.cvxpy.compiled.program import with_parts
from blockpivot.bridges.cvxpy.compiled.tensors import Tensors, parameter_vector
from blockpivot.models.inputs import INFINITE_BOUND, Matrix, Vector
from blockpivot.models.kernels.scans import find_asymmetry, in_kernel_layout, is_clean, plain_bounds
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import csr_of, row_of_each_entry
from blockpivot.solvers.linalg.backends import in_best_storage


@dataclass(slots=True)
class _LastRead:
    entries: Vector
    program: QP
    tensors: Tensors | None = None


_last_reads: WeakKeyDictionary[Any, _LastRead] = WeakKeyDictionary()


def read_program(compiled: Any) -> tuple[QP, float]:
    """Return the program at the Parameters' present values, and the objective's constant.

    The program shares no array with CVXPY's cache. Its rows are those of the compiled
    constraints, equalities first and cones last. If no Parameter in a matrix has changed, it has
    the very matrices of the last one.
    """
    entries, last = parameter_vector(compiled), _last_reads.get(compiled)
    if last:
        last.tensors = tensors = last.tensors or Tensors(compiled)
        if np.array_equal(entries[tensors.in_matrices], last.entries[tensors.in_matrices]):
            vectors, offset = tensors.vectors(entries)
            return with_parts(last.program, **vectors), offset
    program, offset = _read_whole(compiled)
    _last_reads[compiled] = _LastRead(entries, program, last.tensors if last else None)
    return program, offset


def _read_whole(compiled: Any) -> tuple[QP, float]:
    if compiled.P is None:
        raise SolverError("BLOCKPIVOT needs the quadratic objective; leave out use_quad_obj=False.")
    # Inside an atom such as `indicator`, these get past CVXPY's own test of the problem's class.
    others = [each for each in compiled.constraints if not isinstance(each, Zero | NonNeg | SOC)]
    if others:
        cones = listing(map(quote, others))
        raise SolverError(f"BLOCKPIVOT has only second-order cones, but CVXPY made {cones}.")
    if compiled.is_mixed_integer():
        raise SolverError(
            "BLOCKPIVOT does not support the integers that CVXPY added to this model."
        )
    P, q, offset, A, constants = compiled.apply_parameters(quad_obj=True)
    row_ub = -constants
    row_ub[compiled.cone_dims.zero :] = np.inf
    program = QP._of_checked(
        P=_symmetric_part(P),
        q=q,
        A=_by_rows(A),
        row_lb=-constants,
        row_ub=row_ub,
        lb=_bound(compiled.lower_bounds, len(q), -np.inf),
        ub=_bound(compiled.upper_bounds, len(q), np.inf),
    )
    return program, float(offset)


def require_numbers(program: QP, offset: float, layout: Layout) -> None:
    """Raise ValueError at a NaN, or at an infinity that does not mean "no limit"."""
    dims = layout.compiled.cone_dims
    in_cones = program.row_lb[dims.zero + dims.nonneg :]  # an infinity here is no absent limit
    if isfinite(offset) and _is_plain(program) and not (dims.soc and np.isinf(in_cones).any()):
        return
    advice = "Check its constants and Parameters; a limit of 1e20 or more counts as infinite."
    bad_rows = ~((program.row_lb < INFINITE_BOUND) & (program.row_ub > -INFINITE_BOUND))
    bad_rows[dims.zero + dims.nonneg :] |= np.isinf(in_cones)
    finite = np.isfinite(program.A.data)
    if not finite.all():
        bad_rows[row_of_each_entry(program.A)[~finite]] = True
    if bad_rows.any():
        names = listing(name_rows(layout, np.flatnonzero(bad_rows)))
        raise ValueError(f"NaN or a misplaced infinity in {names}. {advice}")

    bad_columns = ~((program.lb < INFINITE_BOUND) & (program.ub > -INFINITE_BOUND))
    if bad_columns.any():
        names = listing(name_columns(layout, np.flatnonzero(bad_columns))) or "a variable"
        raise ValueError(f"NaN or a misplaced infinity in the bounds of {names}.")

    hessian = program.P.data if sp.issparse(program.P) else program.P
    if not all(np.isfinite(part).all() for part in (hessian, program.q, offset)):
        text = f" {quote(layout.model.objective)}" if layout.model else ""
        raise ValueError(f"NaN or infinity in the objective{text}. {advice}")


def _is_plain(p: QP) -> bool:
    """Tell at a glance that all is well, as it nearly always is."""
    return (
        (is_clean(p.P, 2) if isinstance(p.P, np.ndarray) else is_clean(p.P.data, 1))
        and is_clean(p.q, 1)
        and is_clean(p.A.data, 1)
        and plain_bounds(p.row_lb, p.row_ub, len(p.row_lb)) is not None
        and plain_bounds(p.lb, p.ub, len(p.q)) is not None
    )


def _by_rows(matrix: Matrix) -> Matrix:
    """Return a CSR copy without the zeros that Parameters leave stored."""
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    columns, starts = (each.astype(np.int32, copy=False) for each in (rows.indices, rows.indptr))
    return in_kernel_layout(csr_of(rows.data, columns, starts, rows.shape))


def _symmetric_part(P: Matrix) -> Matrix:
    """Return the Hessian of x'Px/2, since psd_wrap lets an unsymmetric P through."""
    P = in_best_storage(P)
    P = _by_rows(P) if sp.issparse(P) else np.ascontiguousarray(P, dtype=np.float64)
    if find_asymmetry(P, 0) is None:
        return P
    with np.errstate(invalid="ignore"):
        hessian = (P + P.T) / 2
    return _by_rows(hessian) if sp.issparse(hessian) else np.ascontiguousarray(hessian)


def _bound(given: Vector | None, length: int, absent: float) -> Vector:
    return np.full(length, absent) if given is None else np.array(given, dtype=np.float64)

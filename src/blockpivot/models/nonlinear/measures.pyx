"""The sizes of variables and of functions' terms, and the first-order errors beside them.

conditions.py says what they mean. A `domain` is a `problems.Domain`, and a `problem` an `NLP`. A
sparse derivative must not store an entry twice.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt

from blockpivot.models.kernels.memory cimport doubles_of, new_vector
from blockpivot.models.kernels.scans cimport in_kernel_layout
from blockpivot.models.kernels.simd cimport all_finite
from blockpivot.models.kernels.system cimport Rows, add_row, read_rows, row_product
from blockpivot.models.verification.conditions cimport underflow
from blockpivot.models.verification.row_system cimport sized_vector

cnp.import_array()

# A start near the solution leaves almost no way to come. This share of x is counted anyway.
cdef double LEAST_WAY = 1e-4
# A gradient entry with nothing but rounding in it is compared with this share of the largest.
cdef double LEAST_SHARE = 1e-6


cdef class _Vectors:
    """Lends the entries of vectors of one length, and keeps any that had to be converted."""

    cdef list kept
    cdef Py_ssize_t length

    cdef const double* of(self, vector) except NULL:
        vector = sized_vector(vector, self.length)
        self.kept.append(vector)
        return doubles_of(vector)


cdef _Vectors _vectors(Py_ssize_t length):
    cdef _Vectors vectors = _Vectors.__new__(_Vectors)
    vectors.kept, vectors.length = [], length
    return vectors


def is_finite(vector):
    vector = cnp.PyArray_FROM_OTF(vector, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    return all_finite(cnp.PyArray_SIZE(<cnp.ndarray> vector), doubles_of(vector))


# Variables ----------------------------------------------------------------------------------------

def clipped(x, lb, ub):
    """Return x within the bounds, and without -0.0, since points are known by their bytes."""
    cdef _Vectors vectors = _vectors(len(lb))
    cdef const double* value = vectors.of(x)
    cdef const double* low = vectors.of(lb)
    cdef const double* high = vectors.of(ub)
    cdef Py_ssize_t i
    found = new_vector(vectors.length)
    for i in range(vectors.length):
        doubles_of(found)[i] = within(value[i], low[i], high[i]) + 0.0
    return found


def capped_by_range(sizes, lb, ub, double least, double most):
    """Return each |size| within two limits, and at most the range of its variable, if it has one.

    A size of zero counts as 1.
    """
    cdef _Vectors vectors = _vectors(len(lb))
    cdef const double* value = vectors.of(sizes)
    cdef const double* low = vectors.of(lb)
    cdef const double* high = vectors.of(ub)
    cdef Py_ssize_t i
    cdef double size
    found = new_vector(vectors.length)
    for i in range(vectors.length):
        size = within(fabs(value[i]), least, most) if value[i] != 0 else 1
        doubles_of(found)[i] = lesser(size, high[i] - low[i]) if low[i] < high[i] else size
    return found


cpdef double scale_of(x, domain) except? -1:
    """Return 1, or less if every variable is smaller than that, both at x and at the start."""
    cdef _Vectors vectors = _vectors(len(x))
    cdef const double* value = vectors.of(x)
    cdef const double* start = vectors.of(domain.start)
    cdef double largest = 0
    cdef Py_ssize_t i
    for i in range(vectors.length):
        largest = greater(largest, greater(fabs(value[i]), fabs(start[i])))
    return lesser(largest, 1) if largest != 0 else 1


cpdef object lengths_of(x, domain):
    """Return the distances of which `tol` is a share. Unlike |x|, no origin can inflate them.

    Each is the variable's size, the longest way that any has come, or 1, whichever is least.
    """
    cdef _Vectors vectors = _vectors(len(x))
    cdef const double* value = vectors.of(x)
    cdef const double* start = vectors.of(domain.start)
    cdef const double* least = vectors.of(domain.least_sizes)
    cdef double way = 0
    cdef Py_ssize_t i
    for i in range(vectors.length):
        way = greater(way, greater(fabs(value[i] - start[i]), LEAST_WAY * fabs(value[i])))
    way = lesser(way, 1) if way != 0 else 1
    found = new_vector(vectors.length)
    for i in range(vectors.length):
        doubles_of(found)[i] = lesser(greater(fabs(value[i]), least[i]), way)
    return found


# Terms --------------------------------------------------------------------------------------------

cdef object _read(matrix, Py_ssize_t width, Rows* rows):
    """Point `rows` at a matrix, and return what must be kept alive for that."""
    matrix = in_kernel_layout(matrix)
    read_rows(matrix, rows)
    if rows.width != width:
        raise ValueError(f"expected {width} columns, but got {rows.width}")
    return matrix


cpdef object terms_of(derivative, x, domain):
    """Return the terms of the function that has this derivative at x.

    Variables near zero add theirs, but never so much that a pole could pass for a root.
    """
    cdef _Vectors vectors = _vectors(len(x))
    cdef Rows rows
    vectors.kept.append(_read(derivative, vectors.length, &rows))
    cdef const double* value = vectors.of(x)
    cdef const double* least = vectors.of(domain.least_sizes)
    cdef double unused, own, floor, scale = scale_of(x, domain)
    cdef Py_ssize_t i
    floors, found = new_vector(vectors.length), new_vector(rows.count)
    for i in range(vectors.length):
        doubles_of(floors)[i] = lesser(least[i], scale)
    for i in range(rows.count):
        row_product(&rows, i, value, &unused, &own)
        row_product(&rows, i, doubles_of(floors), &unused, &floor)
        doubles_of(found)[i] = own + lesser(floor, 1)
    return found


cpdef object strict_terms(jacobian, x, domain):
    """Return terms that grow neither with the origin nor with the slope."""
    cdef Rows rows
    cdef double unused, terms
    cdef Py_ssize_t i
    jacobian = _read(jacobian, len(x), &rows)
    lengths, found = lengths_of(x, domain), new_vector(rows.count)
    for i in range(rows.count):
        row_product(&rows, i, doubles_of(lengths), &unused, &terms)
        doubles_of(found)[i] = lesser(terms, 1)
    return found


def row_norms(jacobian, units):
    """Return the length of each row, with its columns multiplied by `units`."""
    cdef _Vectors vectors = _vectors(len(units))
    cdef Rows rows
    vectors.kept.append(_read(jacobian, vectors.length, &rows))
    cdef const double* unit = vectors.of(units)
    cdef Py_ssize_t i, p, first, last
    cdef double total, entry
    found = new_vector(rows.count)
    for i in range(rows.count):
        first = rows.starts[i] if rows.starts else i * rows.width
        last = rows.starts[i + 1] if rows.starts else first + rows.width
        total = 0
        for p in range(first, last):
            entry = unit[rows.columns[p] if rows.starts else p - first]
            total += (rows.values[p] * rows.values[p]) * (entry * entry)
        doubles_of(found)[i] = sqrt(total)
    return found


# Errors -------------------------------------------------------------------------------------------

cdef inline double _worse(double worst, double error, double terms) noexcept:
    cdef double ratio = fabs(error) / (terms + underflow())
    return worst if ratio <= worst else ratio if ratio == ratio else INFINITY


cpdef object row_targets(problem, values, y):
    """Return the nearest values that the rows may have. One with a dual must be on its limit."""
    cdef _Vectors vectors = _vectors(len(values))
    cdef const double* value = vectors.of(values)
    cdef const double* low = vectors.of(problem.row_lb)
    cdef const double* high = vectors.of(problem.row_ub)
    cdef const double* duals = NULL if y is None else vectors.of(y)
    cdef Py_ssize_t i
    cdef double dual
    found = new_vector(vectors.length)
    for i in range(vectors.length):
        dual = duals[i] if duals else 0
        doubles_of(found)[i] = (
            low[i] if dual > 0 else high[i] if dual < 0 else within(value[i], low[i], high[i])
        )
    return found


cdef double _worst_miss(values, targets, terms, double share) except -1:
    """Return the worst distance from a target, beside its terms and a share of the target."""
    cdef _Vectors vectors = _vectors(len(values))
    cdef const double* value = vectors.of(values)
    cdef const double* target = vectors.of(targets)
    cdef const double* size = vectors.of(terms)
    cdef double worst = 0
    cdef Py_ssize_t i
    for i in range(vectors.length):
        worst = _worse(worst, value[i] - target[i], size[i] + share * fabs(target[i]))
    return worst


def row_error(problem, x, values, jacobian, y=None):
    """Return the worst relative violation."""
    terms = terms_of(jacobian, x, problem.domain)
    return _worst_miss(values, row_targets(problem, values, y), terms, 1)


def plain_row_error(problem, x, values, jacobian, y, double share, double faded):
    """Return the worst violation beside the strict terms and a share of its limit.

    None says that the value and the terms of some row are both below `faded`.
    """
    terms = strict_terms(jacobian, x, problem.domain)
    values = sized_vector(values, len(terms))
    cdef Py_ssize_t i
    for i in range(len(terms)):
        if fabs(doubles_of(values)[i]) < faded and doubles_of(terms)[i] < faded:
            return None
    return _worst_miss(values, row_targets(problem, values, y), terms, share)


def dual_error(domain, x, gradient, jacobian, y, yardstick, double tol):
    """Return the worst relative slope of the Lagrangian that no bound holds, and the bound duals.

    The error is infinite for an x outside the bounds.
    """
    cdef _Vectors vectors = _vectors(len(x))
    cdef Rows rows
    vectors.kept.append(_read(jacobian, vectors.length, &rows))
    cdef const double* value = vectors.of(x)
    cdef const double* slope = vectors.of(gradient)
    cdef const double* low = vectors.of(domain.lb)
    cdef const double* high = vectors.of(domain.ub)
    cdef const double* least = vectors.of(domain.least_sizes)
    cdef const double* curvature = vectors.of(yardstick.curvature)
    cdef Py_ssize_t i, n = vectors.length
    y, bound_duals, all_terms = sized_vector(y, rows.count), new_vector(n), new_vector(n)
    cdef double* reduced = doubles_of(bound_duals)
    cdef double* terms = doubles_of(all_terms)
    for i in range(n):
        reduced[i] = terms[i] = 0
    for i in range(rows.count):
        add_row(&rows, i, doubles_of(y)[i], fabs(doubles_of(y)[i]), reduced, terms)

    # Two floors, as changes of f over a variable's size: a share of the largest, and f's rounding.
    cdef double size, largest = 0, worst = 0, cap = yardstick.largest
    for i in range(n):
        reduced[i] = slope[i] - reduced[i]
        terms[i] = lesser(fabs(slope[i]) + terms[i] + curvature[i], cap)
        if not _is_held(value[i], low[i], high[i], reduced[i]):
            largest = greater(largest, terms[i] * greater(fabs(value[i]), least[i]))
    cdef double floor = lesser(LEAST_SHARE * largest, 1) + yardstick.rounding / tol
    cdef bint is_held
    for i in range(n):
        size = greater(fabs(value[i]), least[i])
        is_held = _is_held(value[i], low[i], high[i], reduced[i])
        worst = _worse(worst, reduced[i] * (not is_held), terms[i] + floor / size)
        reduced[i] *= is_held
        if not low[i] <= value[i] <= high[i]:
            worst = INFINITY
    return worst, bound_duals


cdef inline bint _is_held(double value, double lower, double upper, double slope) noexcept:
    return value <= lower if slope > 0 else value >= upper

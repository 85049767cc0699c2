# From the terms that the walks collect to columns, a matrix and limits.

cdef enum:  # the kinds of column, in their order
    UNFIXED, TERM, CONSTANT, FIXED, KINDS


def number_columns(list mentions, term_class):
    """Return the distinct unfixed variables, nonlinear terms and fixed variables, each in order of
    appearance, and the column of each mention. None stands for the constant 1.
    """
    cdef Numbering codes = Numbering()
    cdef list kinds = [[], [], [None], []], members
    cdef Py_ssize_t k, kind, code
    cdef Py_ssize_t firsts[KINDS]
    coded = new_array(len(mentions), cnp.NPY_INTP)
    cdef cnp.npy_intp* code_of = <cnp.npy_intp*> cnp.PyArray_DATA(<cnp.ndarray> coded)
    codes.put(None, CONSTANT)
    for k, variable in enumerate(mentions):
        if k % STRIDE == STRIDE - 1:
            check_deadline()
        code = codes.get(variable)
        if code < 0:
            if type(variable) is term_class:
                kind = TERM
            else:
                kind = FIXED if is_fixed_variable(variable) else UNFIXED
            members = kinds[kind]
            code = len(members) * KINDS + kind
            codes.put(variable, code)
            members.append(variable)
        code_of[k] = code
    firsts[0] = 0
    for kind in range(1, KINDS):
        firsts[kind] = firsts[kind - 1] + len(kinds[kind - 1])
    columns = new_array(len(mentions), cnp.NPY_INT32)
    for k in range(len(mentions)):
        ints_of(columns)[k] = firsts[code_of[k] % KINDS] + code_of[k] // KINDS
    return kinds[UNFIXED], kinds[TERM], kinds[FIXED], columns


cdef int _by_argument(const void* first, const void* second) noexcept nogil:
    return (<Link*> first).argument - (<Link*> second).argument


def sum_terms(RowWalker reader, numbered, Py_ssize_t variables, Py_ssize_t n, list values):
    """Add up a reader's terms, whose columns are `numbered`, and return five things by row.

    They are the matrix, the constant, its terms, whether a fixed variable is among those, and the
    sum of what is not finite, which is left out of the rest; NaN if that has no meaning.

    Of the n columns, the first are `variables`. A row with any other gets a 1 in the last, the
    marker. Columns from n on have these `values`.
    """
    cdef Py_ssize_t i, k, p, column, length, stored = 0, count = len(reader.owners)
    cdef const int* columns = ints_of(numbered)
    constant, sizes = new_array(count, cnp.NPY_DOUBLE), new_array(count, cnp.NPY_DOUBLE)
    infinite, holds_fixed = new_array(count, cnp.NPY_DOUBLE), new_array(count, cnp.NPY_BOOL)
    starts = new_array(count + 1, cnp.NPY_INT32)
    cdef Arena arena = Arena()
    cdef Link* entries = <Link*> arena.take(len(reader.variables) + count, sizeof(Link))
    cdef int* places = arena.ints(n)  # of each column in the row at hand, plus 1
    cdef Link* row
    cdef double number
    cdef bint is_sorted
    for i in range(count):
        row, length, is_sorted = entries + stored, 0, True
        for p in range(<Py_ssize_t> reader.ends[i], <Py_ssize_t> reader.ends[i + 1]):
            column, number = columns[p], reader.coefficients[p]
            if column >= n:
                number *= <double> values[column - n]
                cnp.PyArray_BYTES(<cnp.ndarray> holds_fixed)[i] |= column > n
            if not isfinite(number):
                doubles_of(infinite)[i] += number if column >= n else NAN
            elif column >= n:
                doubles_of(constant)[i] += number
                doubles_of(sizes)[i] += fabs(number)
            elif places[column]:
                row[places[column] - 1].weight += number
            else:
                is_sorted = is_sorted and not (length and row[length - 1].argument > column)
                row[length], places[column] = Link(column, number), length + 1
                length += 1
        if not is_sorted:
            qsort(row, length, sizeof(Link), _by_argument)
        for k in range(length):
            places[row[k].argument] = 0
            if row[k].weight != 0:
                entries[stored] = row[k]
                stored += 1
        if stored > ints_of(starts)[i] and entries[stored - 1].argument >= variables:
            entries[stored] = Link(n - 1, 1)
            stored += 1
        ints_of(starts)[i + 1] = stored
    data, indices = new_vector(stored), new_array(stored, cnp.NPY_INT32)
    for p in range(stored):
        doubles_of(data)[p], ints_of(indices)[p] = entries[p].weight, entries[p].argument
    return csr_of(data, indices, starts, (count, n)), constant, sizes, holds_fixed, infinite


def values_of(list variables):
    """Return the values on the model, with NaN where there is none."""
    values = new_vector(len(variables))
    cdef Py_ssize_t k
    for k, variable in enumerate(variables):
        value = variable._value if type(variable) is VAR else variable.value
        doubles_of(values)[k] = NAN if value is None else value
    return values


def read_bounds(list variables, Py_ssize_t count, evaluate, limits_of_domain):
    """Return the bounds of the first `count` variables, narrowed by their domains; others are free.

    `limits_of_domain(variable)` is asked once for all variables that are declared alike.
    """
    lb, ub = new_vector(len(variables)), new_vector(len(variables))
    cdef double start = 0, end = 0
    cdef Py_ssize_t k
    cdef dict known = {}
    parent = domain = fixed = None
    for k, variable in enumerate(variables):
        if k >= count:
            doubles_of(lb)[k], doubles_of(ub)[k] = -INFINITY, INFINITY
            continue
        if not (
            variable._component is parent and variable._domain is domain
            and variable._fixed is fixed
        ):
            parent, domain, fixed = variable._component, variable._domain, variable._fixed
            declaration = identity(parent), identity(domain), fixed
            if declaration not in known:
                known[declaration] = limits_of_domain(variable)
            start, end = known[declaration]
        lower, upper = variable._lb, variable._ub
        doubles_of(lb)[k] = start if lower is None else greater(start, _number(lower, evaluate))
        doubles_of(ub)[k] = end if upper is None else lesser(end, _number(upper, evaluate))
    require_limits(variables, lb, ub)
    return lb, ub


cpdef int require_limits(list components, lower, upper) except -1:
    """Refuse limits that are NaN or infinite the wrong way."""
    lower, upper = sized_vector(lower, len(components)), sized_vector(upper, len(components))
    cdef Py_ssize_t k
    for k in range(len(components)):
        if not (doubles_of(lower)[k] < NO_LIMIT and doubles_of(upper)[k] > -NO_LIMIT):
            raise ModelError(
                f"'{components[k].name}' has the limits {lower[k]} and {upper[k]}; each must be a "
                "number below 1e20 in size, or infinite in the direction that sets no limit"
            )
    return 0

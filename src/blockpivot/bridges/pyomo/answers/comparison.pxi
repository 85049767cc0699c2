# The audit's comparisons. `gaps` are the five rows of `ExpressionEvaluator.gaps`, and an amount
# that is `excused` is one number, or one for each entry.

# The share of its terms by which two evaluations of one sum may differ, even a very long one.
cdef double AGREEMENT = 1e-12
# Bounds are compared without their terms, and may have been computed in single precision.
cdef double SAME_BOUND = 1e-6


cdef object _spread(numbers, Py_ssize_t length):
    if not isinstance(numbers, float):
        return sized_vector(numbers, length)
    cdef double number = numbers
    cdef Py_ssize_t k
    vector = new_vector(length)
    for k in range(length):
        doubles_of(vector)[k] = number
    return vector


def rooms(gaps, double tol, excused):
    """Return how far conditions may be missed. One that is infinitely slack needs no room."""
    cdef Py_ssize_t k, count = len(gaps[0])
    below, above, terms, _, reach = [sized_vector(row, count) for row in gaps]
    excused, found = _spread(excused, count), new_vector(count)
    for k in range(count):
        doubles_of(found)[k] = (
            0 if isinf(lesser(doubles_of(below)[k], doubles_of(above)[k]))
            else tol * (doubles_of(terms)[k] + doubles_of(reach)[k]) + doubles_of(excused)[k]
        )
    return found


def differences(gaps, values, slopes, excused, double tol, double share):
    """Mark where the arrays' value or slope is not that of the model's own expression."""
    cdef Py_ssize_t k, count = len(gaps[0])
    cdef double slack, size, reach, value, slope, allowed
    below, above, terms, own_slopes, reaches = [sized_vector(row, count) for row in gaps]
    values, slopes = _spread(values, count), _spread(slopes, count)
    excused, marks, share = _spread(excused, count), np.zeros(count, bool), max(share, AGREEMENT)
    cdef char* differs = cnp.PyArray_BYTES(<cnp.ndarray> marks)
    for k in range(count):
        slack = lesser(doubles_of(below)[k], doubles_of(above)[k])
        size, reach = doubles_of(terms)[k], doubles_of(reaches)[k]
        value, slope = doubles_of(values)[k], doubles_of(slopes)[k]
        if not isfinite(slack):
            differs[k] = isinf(slack) and slack != value
            continue
        # The value of a nonlinear term may stem from just before the point was put on its bounds.
        allowed = tol * (size + (1 if isinf(reach) else reach)) if isnan(slope) else share * size
        differs[k] = (
            fabs(slack - value) > allowed + doubles_of(excused)[k]
            or fabs(doubles_of(own_slopes)[k] - slope) > share * reach
        )
    return marks


def faulty_bounds(own, lower, upper, x, double tol, excused):
    """Return the variables whose `own` bounds are not those that were read, and those outside."""
    cdef Py_ssize_t k, count = own.shape[1]
    cdef list misread = [], broken = []
    cdef double low, high, value, room, excuse
    own, excused = sized_vector(own, 2 * count), _spread(excused, count)
    lower, upper, x = [sized_vector(each[:count], count) for each in (lower, upper, x)]
    for k in range(count):
        low, high, value = doubles_of(own)[k], doubles_of(own)[count + k], doubles_of(x)[k]
        excuse = doubles_of(excused)[k]
        if not (
            _is_same_bound(low, doubles_of(lower)[k], excuse)
            and _is_same_bound(high, doubles_of(upper)[k], excuse)
        ):
            misread.append(k)
        room = tol * (fabs(value) + 1) + excuse
        if not low - room <= value <= high + room:
            broken.append(k)
    return misread, broken


cdef inline bint _is_same_bound(double own, double read, double excused) noexcept:
    return own == read or (isfinite(read) and fabs(own - read) <= SAME_BOUND * fabs(read) + excused)

# The steps of an LP's presolve, and the way back through them. Included by presolver.pyx.

cdef enum Kind:
    FIXED  # the column, at `lower`
    TRANSFERRED  # the limits of `source` to `target`, which is `factor` times it plus a constant
    FORCED  # the row `source`, whose dual has the sign `factor`, put its variables on their bounds
    SUBSTITUTED  # the column, by the equality `source`, in which it has the entry `factor`
    ABSORBED  # the column, which had no cost and that one entry, into the limits of the row


cdef struct Step:
    Kind kind
    int target, source
    double factor, cost
    double lower, upper  # of the target. If TRANSFERRED, NaN on a side that stayed its own.
    double row_lower, row_upper
    Line column, row  # their other entries at the time


cdef struct Sum:
    double value, terms


cdef inline double _net(double value, double terms) noexcept nogil:
    """Return a sum, or zero if only rounding keeps its terms from cancelling."""
    return 0 if fabs(value) <= CANCELLED * terms < INFINITY else value


cdef inline double _cone(double limit, bint is_ray) noexcept nogil:
    return 0 if is_ray and fabs(limit) < INFINITY else limit


@cython.final
cdef class Postsolve(Arena):
    """The steps taken. Vectors run over the variables and then the rows."""

    cdef int n, size, count
    cdef Step* steps
    cdef int room
    cdef Pool pool

    def __dealloc__(self):
        free(self.pool.entries)

    def restore(self, values, duals):
        """Fill in what was removed, in place: of a solution, a ray alone or a Farkas vector alone.

        `duals` holds the multipliers of the bounds and then those of the rows.
        """
        cdef double* x = NULL if values is None else doubles_of(values)
        cdef double* d = NULL if duals is None else doubles_of(duals)
        cdef int k
        with nogil:
            for k in range(self.count - 1, -1, -1):
                if d:
                    self._restore_duals(&self.steps[k], x, d)
                if x:
                    self._restore_value(&self.steps[k], x, d)

    cdef Step* add(self, Kind kind, int target, int source, double factor) except NULL nogil:
        cdef Step* old = self.steps
        if self.count == self.room:
            self.room = 2 * self.room + self.size
            self.steps = <Step*> self.take(self.room, sizeof(Step))
            if old:
                memcpy(self.steps, old, self.count * sizeof(Step))
                self.release(old)
        cdef Step* step = self.steps + self.count
        step.kind, step.target, step.source, step.factor = kind, target, source, factor
        self.count += 1
        return step

    cdef Sum _less(self, double constant, const Line* line, const double* v) noexcept nogil:
        """Return the constant less the product of a line with v."""
        cdef const Entry* entries = self.pool.entries + line.start
        cdef Sum total = Sum(constant, fabs(constant))
        cdef int k
        for k in range(line.length):
            total.value -= entries[k].value * v[entries[k].index]
            total.terms += fabs(entries[k].value * v[entries[k].index])
        return total

    cdef void _restore_duals(self, const Step* step, const double* x, double* d) noexcept nogil:
        cdef int k, j = step.target, i = step.source
        cdef const Entry* entries = self.pool.entries + step.row.start
        cdef double limit, term
        cdef Sum reduced
        if step.kind == FIXED or step.kind == SUBSTITUTED:
            reduced = self._less(step.cost if x else 0, &step.column, d)
            if step.kind == FIXED:
                d[j] = _net(reduced.value, reduced.terms)
            else:
                d[i] = _net(reduced.value - d[j], reduced.terms) / step.factor + 0.0
        elif step.kind == ABSORBED:
            d[j] = -step.factor * d[i]
        elif step.kind == TRANSFERRED:
            limit = step.lower if d[j] > 0 else step.upper
            if d[j] != 0 and limit == limit and (j >= self.n or not x or x[j] == limit):
                d[i], d[j] = d[i] + step.factor * d[j], 0
        else:
            # The least dual that gives each variable's reduced cost the sign of its bound.
            for k in range(step.row.length):
                term = d[entries[k].index] / entries[k].value
                if step.factor * (term - d[i]) > 0:
                    d[i] = term
            for k in range(step.row.length):
                j, term = entries[k].index, entries[k].value * d[i]
                d[j] = _net(d[j] - term, fabs(term))

    cdef void _restore_value(self, const Step* step, double* x, const double* d) noexcept nogil:
        cdef int j = step.target
        cdef bint is_ray = d == NULL
        cdef double lower = _cone(step.lower, is_ray), upper = _cone(step.upper, is_ray)
        cdef double value, limit, anchor, terms
        cdef Sum rest
        if step.kind == FIXED:
            x[j] = lower
        elif step.kind == SUBSTITUTED or step.kind == ABSORBED:
            value = lower if d and d[j] > 0 else upper
            if d and d[j] != 0 and step.kind == ABSORBED and fabs(value) < INFINITY:
                x[j] = value
                return
            # Move from the value nearest zero as far as the row asks.
            rest, value = self._less(0, &step.row, x), clip(0, lower, upper)
            limit = clip(
                step.factor * value - rest.value,
                _cone(step.row_lower, is_ray), _cone(step.row_upper, is_ray),
            )
            terms = (rest.terms + fabs(limit)) / fabs(step.factor)
            x[j] = value = clip((limit + rest.value) / step.factor + 0.0, lower, upper)
            for anchor in (0.0, lower, upper):
                if _net(value - anchor, terms) == 0 and lower <= anchor <= upper:
                    x[j] = anchor

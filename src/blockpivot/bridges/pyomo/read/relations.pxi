# The loops over a model's Constraints.

cdef object CONSTRAINT = ConstraintData
cdef object EQUALITY = relational.EqualityExpression, INEQUALITY = relational.InequalityExpression
cdef object RANGE = relational.RangedExpression


cdef inline object _relation_of(constraint):
    return constraint._expr if type(constraint) is CONSTRAINT else constraint.expr


def relations_of(list constraints):
    return [_relation_of(constraint) for constraint in constraints]


def active_members(component):
    """Return the active members of a Constraint or the like, in Pyomo's order."""
    cdef list found = []
    members = component._data
    is_plain = type(members) is dict and component.is_indexed()
    for member in map(members.__getitem__, component.keys()) if is_plain else component.values():
        if member._active if type(member) is CONSTRAINT else member.active:
            found.append(member)
    return found


def read_ranges(list constraints, RowWalker reader, list rows, list limits):
    """Append each Constraint's row, and its two limits."""
    for constraint in constraints:
        relation = split_relation(constraint, _relation_of(constraint))
        add_range(constraint, relation, reader, rows, limits)


cpdef int add_range(owner, tuple relation, RowWalker reader, list rows, list limits) except -1:
    lower, plus, minus, upper = relation
    limits.append(reader.inputs.number(lower))
    limits.append(reader.inputs.number(upper))
    rows.append(reader.add_row(owner, plus, minus))
    return 0


cpdef tuple split_relation(owner, relation):
    """Split a relation as Pyomo's `to_bounded_expression` does, which sets the signs of duals."""
    kind = type(relation)
    if kind is RANGE:
        lower, body, upper = relation.args
        if any(relation.strict):
            raise _strict(owner)
        return _limit_of(owner, lower, -INFINITY), body, None, _limit_of(owner, upper, INFINITY)
    if relation is None:
        raise ModelError(f"Constraint '{owner.name}' has no expression")
    cdef bint is_equality = kind is EQUALITY
    if is_equality or kind is INEQUALITY:
        left, right = relation._l_arg, relation._r_arg
    else:
        left, right = relation.args
    if not is_equality and relation.strict:
        raise _strict(owner)
    if is_data(right):
        return right if is_equality else <object> -INFINITY, left, None, right
    if is_data(left):
        return left, right, None, left if is_equality else <object> INFINITY
    return 0.0 if is_equality else -INFINITY, left, right, 0.0


cdef object _limit_of(owner, limit, absent):
    if limit is None:
        return absent
    if not is_constant(limit):
        raise ModelError(
            f"'{owner.name}' has a range whose limit, {limit}, is variable; "
            "write each limit as an inequality of its own"
        )
    return limit


cdef object _strict(owner):
    return ModelError(f"'{owner.name}' has a strict inequality; use <= or >=")

"""The loops that visit every term of a model, compiled: they are most of the time spent reading.

The included files hold the three walks (onto a graph, into affine rows, and through an objective),
and what turns their terms into arrays.
"""

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.common.numeric_types import value as pyomo_value
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData, ScalarParam
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import identify_variables
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from blockpivot.bridges.pyomo.errors import ModelError, NotAffineError, UnsupportedError, not_finite
from blockpivot.models.inputs import INFINITE_BOUND
from blockpivot.models.kernels.csr import csr_of
from blockpivot.models.nonlinear.tape import Operation
from blockpivot.solvers.core.stopping import check_deadline

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, NAN, fabs, isfinite, isinf, isnan, sin
from libc.stdlib cimport qsort
from libc.string cimport memset

from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of, new_vector
from blockpivot.models.kernels.scans cimport in_kernel_layout
from blockpivot.models.kernels.system cimport Rows, read_rows
from blockpivot.models.nonlinear.measures cimport greater, lesser
from blockpivot.models.verification.row_system cimport sized_vector

cnp.import_array()

# Terms or nodes between looks at the clock: a few milliseconds of reading. A smaller model is read
# whole under any time limit, and so has a point to return.
cdef Py_ssize_t STRIDE = 4096
DEADLINE_STRIDE = STRIDE

cdef double NO_LIMIT = INFINITE_BOUND

include "nodes.pxi"
include "storage.pxi"


cdef inline double _number(datum, evaluate) except? -1:
    number = datum._value if type(datum) is PARAM or type(datum) is SCALAR_PARAM else datum
    return number if isinstance(number, float) or type(number) is int else evaluate(datum)


cdef class Inputs:
    """Evaluates data, and lists whatever a later reading could find changed, with what it was."""

    cdef readonly list sources, seen
    cdef object evaluate
    cdef Py_ssize_t steps

    def __init__(self, evaluate):
        self.sources, self.seen, self.evaluate = [], [], evaluate

    cpdef int step(self) except -1:
        """Count one term or row, and now and then look at the time limit."""
        self.steps += 1
        if self.steps == STRIDE:
            self.steps = 0
            check_deadline()
        return 0

    cpdef double number(self, expression) except? -1:
        if is_literal(expression):
            return expression
        cdef double value = _number(expression, self.evaluate)
        if type(expression) not in native_types:
            self.sources.append(expression)
            self.seen.append(value)
        return value

    cdef object body(self, named):
        """Return what a named Expression stands for."""
        expression = named.expr
        self.sources.append(named)
        self.seen.append((expression,))
        return expression

    cpdef int distrust(self) except -1:
        """Note a dependence that is not followed, and so counts as changed every time."""
        self.sources.append(None)
        self.seen.append(None)
        return 0

    def changed(self):
        """Return the places in the list of all that has changed."""
        cdef list places = []
        cdef Py_ssize_t k
        for k, (source, seen) in enumerate(zip(self.sources, self.seen, strict=True)):
            self.step()
            if type(seen) is tuple:
                if source.expr is not seen[0]:
                    places.append(k)
            elif seen is None or _number(source, self.evaluate) != <double> seen:
                places.append(k)
        return places


include "graph.pxi"
include "rows.pxi"
include "objective.pxi"
include "relations.pxi"
include "table.pxi"
include "taping.pxi"

"""Copy a task's data as they are now, since the generator that made it may go on changing them."""

import dis
from array import array
from collections import deque
from collections.abc import Iterable
from copy import copy
from dataclasses import fields, is_dataclass
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, SimpleNamespace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.problems import Bilevel, Follower
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.problems import Problem
from blockpivot.models.structures.frame import Frame

# Below this many bytes, a new copy of an array costs less than looking for the last one.
_WORTH_SHARING = 4096
_SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes, np.float64, np.int64})
_CONTAINERS = (list, tuple, dict, set, deque)


class Snapshots:
    """Copies the tasks of one batch. They share one copy of a large array while it is unchanged."""

    def __init__(self) -> None:
        self._large: WeakValueDictionary[Any, np.ndarray] = WeakValueDictionary()
        self._copies: dict[int, Any] = {}

    def take(self, task: Any) -> Any:
        try:
            return self._of(task)
        finally:
            self._copies.clear()

    def _of(self, item: Any) -> Any:
        """Copy each object once for a task, which also ends cycles."""
        if type(item) in _SCALARS:
            return item
        if id(item) not in self._copies:
            self._copies[id(item)] = item
            self._copies[id(item)] = self._new_copy(item)
        return self._copies[id(item)]

    def _new_copy(self, item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return self._array(item)
        if isinstance(item, Problem | SOCP | Bilevel | Follower):
            kinds = type(item).__mro__
            names = [name for kind in kinds for name in vars(kind).get("__slots__", ())]
            return self._filled(object.__new__(type(item)), item, [*names, *_own_names(item)])
        if isinstance(item, partial):
            return partial(self._of(item.func), *self._of(item.args), **self._of(item.keywords))
        if isinstance(item, FunctionType):
            # A function that a module defines is sent to other processes by its name.
            return self._closure(item) if "<" in item.__qualname__ else item
        if sp.issparse(item):
            in_arrays = item.format not in ("lil", "dok")
            return self._filled(copy(item), item, vars(item)) if in_arrays else item.copy()
        if isinstance(item, _CONTAINERS):
            return self._container(item)
        if isinstance(item, type):
            return item
        if isinstance(item, SimpleNamespace):
            return self._filled(copy(item), item, vars(item))
        if is_dataclass(item):
            return self._filled(copy(item), item, [field.name for field in fields(item)])
        if isinstance(item, Frame | array):
            return copy(item)
        is_table = hasattr(type(item), "__array__") and hasattr(type(item), "copy")  # as in pandas
        return item.copy() if is_table else item

    def _filled(self, twin: Any, item: Any, names: Iterable[str]) -> Any:
        for name in names:
            if hasattr(item, name):
                object.__setattr__(twin, name, self._of(getattr(item, name)))
        return twin

    def _array(self, item: np.ndarray) -> np.ndarray:
        if item.nbytes < _WORTH_SHARING or item.dtype.kind not in "biuf" or np.ma.isMA(item):
            return item.copy(order="K")
        if _is_read_only(item):
            return item
        # The place in memory also recognises a new view, such as M.T, of the same numbers.
        place = type(item), item.ctypes.data, item.shape, item.strides, item.dtype
        last = self._large.get(place)
        if last is None or not np.array_equal(last, item):
            last = self._large[place] = item.copy(order="K")
        return last

    def _container(self, item: Any) -> Any:
        if isinstance(item, dict):
            twin = copy(item)
            twin.update({key: self._of(value) for key, value in item.items()})
            return twin
        if isinstance(item, tuple):
            if hasattr(item, "_make"):
                return item._make(map(self._of, item))
            return tuple(map(self._of, item)) if type(item) is tuple else item
        twin = copy(item)
        if not (isinstance(item, set) or _SCALARS.issuperset(map(type, item))):
            twin.clear()
            twin.extend(map(self._of, item))
        return twin

    def _closure(self, function: FunctionType) -> FunctionType:
        """Return the function with the present values of its defaults and enclosing variables.

        What it assigns to stays shared, as its caller expects. So do its lists and dictionaries,
        which tend to be a log, or the whole table of cases.
        """
        code, written = function.__code__, _written_names(function.__code__)

        def held(name: str, value: Any) -> Any:
            return value if name in written or isinstance(value, _CONTAINERS) else self._of(value)

        def frozen(name: str, cell: CellType) -> CellType:
            is_empty = cell == CellType()
            return cell if is_empty or name in written else CellType(held(name, cell.cell_contents))

        given = function.__defaults__ or ()
        defaults = map(held, code.co_varnames[code.co_argcount - len(given) :], given)
        cells = map(frozen, code.co_freevars, function.__closure__ or ())
        twin = FunctionType(
            code, function.__globals__, function.__name__, tuple(defaults), tuple(cells)
        )
        twin.__kwdefaults__ = {k: held(k, v) for k, v in (function.__kwdefaults__ or {}).items()}
        vars(twin).update(vars(function))
        return twin


def _own_names(item: Any) -> Iterable[str]:
    return getattr(item, "__dict__", ())


def _is_read_only(item: Any) -> bool:
    """Tell whether neither the array nor any that it is a view of can be written to."""
    # Bounded: a chain of views ends at the array that owns the data.
    while isinstance(item, np.ndarray):
        if item.flags.writeable:
            return False
        item = item.base
    try:
        return item is None or memoryview(item).readonly
    except TypeError:
        return False


@lru_cache(maxsize=256)
def _written_names(code: CodeType) -> frozenset[str]:
    """Return the names in statements such as `name = ...`, `name[k] = ...` and `name.a = ...`."""
    steps = list(dis.get_instructions(code))

    def start(step: dis.Instruction) -> Any:
        return step.positions and (step.positions.lineno, step.positions.col_offset)

    targets = {start(step) for step in steps if step.opname.startswith("STORE_")}
    names = {
        step.argval
        for step in steps
        if ("DEREF" in step.opname or "LOAD_FAST" in step.opname) and start(step) in targets
    }
    inner = (_written_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(names).union(*inner)

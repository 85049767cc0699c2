"""Wrappers around users' functions. They are classes, so that they pickle if the functions do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Vector

_REMEMBERED_BYTES = 2e7  # for each function: every point of a small problem, at little memory
_FLOAT = np.dtype(float)
_ENTRY_BYTES = 200  # about what Python adds to a key and a value


@dataclass(eq=False)
class Checked:
    """Gives a function a copy of x, and returns real numbers in a given shape, or flat."""

    name: str
    function: Any
    shape: tuple[int, ...] | None
    args: tuple = ()

    def __post_init__(self) -> None:
        require_function(self.name, self.function)

    def __call__(self, x: Vector, *more: Vector) -> Any:
        shape, value = self.shape, self.function(x.copy(), *more, *self.args)
        # The usual answers need no conversion, which can cost more than a cheap function does.
        if isinstance(value, float) and shape in ((), (1,)):
            return np.array([value]) if shape else float(value)
        if type(value) is np.ndarray and shape and value.shape == shape and value.dtype is _FLOAT:
            return value.copy()
        return self._converted(value)

    def _converted(self, value: Any) -> Any:
        name, shape = self.name, self.shape
        if sp.issparse(value) and shape and len(shape) == 2 and value.shape == shape:
            matrix = sp.csr_array(value, dtype=float, copy=True)
            matrix.sum_duplicates()
            return matrix
        array = np.array(value.toarray() if sp.issparse(value) else value)
        if array.dtype.kind == "c":  # a Python float's root of a negative number
            array = np.where(array.imag == 0, array.real, np.nan)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must return numbers, not {type(value).__name__}")
        if shape is None:
            return array.astype(float).ravel()
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            wanted = f"the shape {shape}" if shape else "one number"
            raise ValueError(f"{name} must return {wanted}, but returned the shape {array.shape}")
        return array.astype(float).reshape(shape) if shape else float(array.item())


class Remembered:
    """Keeps a function's values at recent points. A pickled copy starts without them."""

    def __init__(self, function: Callable[[Vector], Any], known: dict[bytes, Any]) -> None:
        self._function, self._known = function, known

    def __call__(self, x: Vector) -> Any:
        key, known = x.tobytes(), self._known
        if key not in known:
            known[key] = self._function(x)
            entry_bytes = 2 * len(key) + _ENTRY_BYTES  # taking a value to be as long as x
            if len(known) * entry_bytes > _REMEMBERED_BYTES and len(known) > 2:
                del known[next(iter(known))]
        return known[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Remembered, (self._function, {})


class Split:
    """The two halves of a function that returns a value and a gradient, from one call a point."""

    def __init__(self, both: Callable[..., Any], args: tuple) -> None:
        self._pair = Remembered(_Pair(both, args), {})

    def value(self, x: Vector) -> Any:
        return self._pair(x)[0]

    def gradient(self, x: Vector) -> Any:
        return self._pair(x)[1]


@dataclass(eq=False)
class _Pair:
    both: Callable[..., Any]
    args: tuple

    def __call__(self, x: Vector) -> tuple[Any, Any]:
        value, gradient = self.both(x, *self.args)
        return value, np.array(gradient)  # the function may reuse its array


def require_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}")

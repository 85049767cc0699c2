"""Check a user's options, before any work is done."""

from collections.abc import Callable, Mapping, Sequence
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np

from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.registry.table import METHOD_NAMES, takes_parameters

OPTIONS = (
    "method",
    "tol",
    "time_limit",
    "max_iter",
    "warm_start",
    "verbose",
    "parameters",
    "threads",
)
_LIMITS = ("tol", "time_limit", "max_iter", "verbose")
_DEFAULTS = Settings()


def read_options(options: Mapping[str, Any], log: Callable[[str], None] | None = None) -> Settings:
    """Progress lines go to `log`, or are printed if verbose."""
    if not options and log is None:
        return _DEFAULTS
    _require_known(options, OPTIONS)
    if log is None and options.get("verbose"):
        log = _print_now
    settings = Settings(**options, log=log, tol_given="tol" in options)
    _check_method(settings.method, settings.parameters)
    _check_limits(settings)
    return settings


def read_limits(options: Mapping[str, Any]) -> Settings:
    """Read the options of a function that has one method and no warm start."""
    _require_known(options, _LIMITS)
    return read_options(options)


def _check_method(method: object, parameters: object) -> None:
    if not isinstance(method, str) or method not in METHOD_NAMES:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHOD_NAMES)}")
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ValueError(f"parameters must be a dictionary, not {parameters!r}")
    if parameters and not takes_parameters(method):
        raise ValueError(f"method {method!r} has no parameters")


def _check_limits(settings: Settings) -> None:
    tol, seconds, most = settings.tol, settings.time_limit, settings.max_iter
    if not (_is_number(tol, Real) and 0 < tol < 1):
        raise ValueError(f"tol must be a number between 0 and 1, not {tol!r}")
    if seconds is not None and not (_is_number(seconds, Real) and 0 <= seconds <= inf):
        raise ValueError(f"time_limit must be 0 or more seconds, not {seconds!r}")
    if most is not None and not (_is_number(most, Integral) and most >= 0):
        raise ValueError(f"max_iter must be an integer, 0 or more, not {most!r}")
    if (threads := settings.threads) is not None and not (
        _is_number(threads, Integral) and threads >= 1
    ):
        raise ValueError(f"threads must be an integer, 1 or more, not {threads!r}")
    if not isinstance(settings.verbose, bool | np.bool_ | Integral):
        raise ValueError(f"verbose must be True or False, not {settings.verbose!r}")


def evaluation_limit(most: Any) -> int | None:
    if most is not None and not (_is_number(most, Integral) and most >= 1):
        raise ValueError(f"max_evaluations must be an integer, 1 or more, not {most!r}")
    return most


def _require_known(options: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in options:
        if name not in known:
            raise ValueError(f"unknown option {name!r}; choose from {', '.join(known)}")


def _is_number(value: object, kind: type) -> bool:
    if type(value) is int or (type(value) is float and kind is Real):  # spares the slow test below
        return True
    return isinstance(value, kind) and not isinstance(value, bool)


def _print_now(line: str) -> None:
    print(line, flush=True)

"""Read the keywords of `problem.solve()` that CVXPY passes on."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.options import OPTIONS, read_options

# CVXPY takes `method` for itself, so ours goes by another name.
_RENAMED = {"method": "blockpivot_method"}
_OWN_ARGUMENTS = ("warm_start", "verbose")
_KEYWORDS = {_RENAMED.get(name, name): name for name in OPTIONS if name not in _OWN_ARGUMENTS}
# CVXPY has already acted on this one, but leaves it among the solver's options.
_CVXPY_KEYWORDS = ("use_quad_obj",)


def read_settings(keywords: Mapping[str, Any], warm_start: object, verbose: object) -> Settings:
    """Return the checked settings. The starting point is not among them: it is in the cache."""
    if not (warm_start is None or isinstance(warm_start, bool | np.bool_ | Integral)):
        raise ValueError(
            f"warm_start must be True or False through CVXPY, not {type(warm_start).__name__}; "
            "True starts from this problem's previous solution"
        )
    options: dict[str, Any] = {"verbose": bool(verbose)}
    for keyword, value in keywords.items():
        if keyword in _KEYWORDS:
            options[_KEYWORDS[keyword]] = value
        elif keyword not in _CVXPY_KEYWORDS:
            valid = ", ".join([*_KEYWORDS, *_OWN_ARGUMENTS])
            raise ValueError(f"unknown option {keyword!r}; choose from {valid}")
    return read_options(options)

"""Apply the option `threads` to a whole solve."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

from blockpivot.solvers.linalg.threads import thread_limit

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def within_threads(solve: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Run a function under the limit in its argument `settings`."""
    place = list(signature(solve).parameters).index("settings")

    @wraps(solve)
    def limited(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        settings: Any = arguments[place] if place < len(arguments) else keywords["settings"]
        if settings.threads is None:
            return solve(*arguments, **keywords)
        with thread_limit(settings.threads):
            return solve(*arguments, **keywords)

    return limited

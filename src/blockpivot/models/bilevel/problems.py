"""A leader who optimises, knowing that followers will respond optimally."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from blockpivot.models.inputs import as_mask
from blockpivot.models.problems import QP


class Follower:
    """Optimises an `LP` or `QP` in its own `variables`, taking all the others as given.

    The problem is written over all the variables of the bilevel program. `duals` maps some of the
    leader's variables to rows of this problem: each then equals that row's shadow price.
    """

    __slots__ = ("_duals", "maximize", "name", "problem", "variables")

    def __init__(
        self,
        problem: QP,
        variables: ArrayLike,
        *,
        maximize: bool = False,
        name: str = "the follower",
        duals: Mapping[int, int] | None = None,
    ) -> None:
        self.problem, self.maximize, self.name = _program(name, problem), bool(maximize), name
        self.variables = np.flatnonzero(as_mask("variables", variables, len(problem.q)))
        if not len(self.variables):
            raise ValueError(f"{name} has no variables of its own")
        self._duals = {} if duals is None else _rows_by_variable(duals, problem)

    @property
    def duals(self) -> dict[int, int]:
        return getattr(self, "_duals", {})  # earlier releases' pickles have none


class Bilevel:
    """Optimise the `leader`'s LP or QP over the points at which every follower is optimal.

    A follower with several best responses takes the one that suits the leader.
    """

    __slots__ = ("followers", "leader", "maximize")

    def __init__(
        self, leader: QP, followers: Follower | Sequence[Follower], *, maximize: bool = False
    ) -> None:
        self.leader, self.maximize = _program("the leader", leader), bool(maximize)
        self.followers = tuple(followers) if isinstance(followers, Sequence) else (followers,)
        taken = np.zeros(len(leader.q), dtype=bool)
        for follower in self.followers:
            if not isinstance(follower, Follower):
                raise TypeError(
                    f"followers must be Follower objects, not {type(follower).__name__}"
                )
            if len(follower.problem.q) != len(taken):
                raise ValueError(f"{follower.name} must be written over all {len(taken)} variables")
            if (shared := taken[follower.variables]).any():
                raise ValueError(
                    f"variable {follower.variables[shared][0]} belongs to two followers"
                )
            taken[follower.variables] = True
        for variable in (j for follower in self.followers for j in follower.duals):
            if taken[variable]:
                raise ValueError(f"variable {variable} is a dual, so no follower may decide it")

    def __repr__(self) -> str:
        owned = sum(len(each.variables) for each in self.followers)
        return (
            f"<Bilevel with {len(self.leader.q) - owned} leader's and {owned} followers' variables>"
        )


def _program(name: str, problem: object) -> QP:
    if isinstance(problem, Bilevel):
        raise ValueError(f"{name} is itself a Bilevel; a third level is not supported")
    if not isinstance(problem, QP):
        raise TypeError(
            f"{name} must be an LP or a QP of blockpivot.models, not {type(problem).__name__}"
        )
    return problem


def _rows_by_variable(duals: Mapping[int, int], problem: QP) -> dict[int, int]:
    if not isinstance(duals, Mapping):
        raise TypeError(f"duals must map variables to rows, not be a {type(duals).__name__}")
    for kind, numbers, count in (
        ("variable", duals.keys(), len(problem.q)),
        ("row", duals.values(), len(problem.row_lb)),
    ):
        for number in numbers:
            if not (isinstance(number, Integral) and 0 <= number < count):
                raise ValueError(f"duals names the {kind} {number!r}, but there are {count}")
    return {int(variable): int(row) for variable, row in duals.items()}

"""What a method for a program with pairs is given, and what it offers to the verifier."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from math import inf

from blockpivot.models.bilevel.pairs import MPCC, Choices, Pairs
from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.models.result import Result
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.core.settings import Settings


@dataclass(frozen=True, eq=False)
class PairsContext:
    """A QP with pairs, and the limits of its solve."""

    problem: MPCC
    settings: Settings
    budget: Budget
    convexity: Convexity
    shown: Callable[[float], float] = float
    """Turns a value into the user's objective, for the log."""


class RuledOut(Enum):
    """The pieces on which a method has shown that no point is better than its own."""

    NONE = auto()
    NEIGHBOURS = auto()  # those that meet at its point; in a bilevel program, at its decisions
    ALL = auto()


@dataclass(slots=True)
class PairsCandidate:
    """What a method knows at its end. Values are in the sense of minimising.

    With a `piece`, `x` and `row_duals` are its optimum, if the method has one. Without a piece, `x`
    is merely a point that meets the pairs. To have neither, with all pieces ruled out, is to have
    found the problem infeasible. For a nonlinear program, `on_piece` then holds the proof.
    """

    piece: Choices | None = None
    x: Vector | None = None
    row_duals: Vector | None = None
    value: float = inf
    bound: float = -inf
    """No point of any piece is lower."""
    ruled_out: RuledOut = RuledOut.NONE
    units: Vector | None = None
    """Of x, or its decisions, if the proof holds only there. The check may then not move them."""
    on_piece: Result | None = None
    """In place of `x`, the filter method's checked result: on the piece, or else a relaxation."""
    duals: tuple[Vector, Vector] | None = None
    """Of the rows and the bounds as they were given, if `on_piece` has rows as bounds."""
    message: str = ""
    """What to say if the point is sound, but earns no status."""
    method: str = ""
    """The method that finished, if it is not the one that was asked for."""


PairsMethod = Callable[[PairsContext], Iterator[PairsCandidate]]
NonlinearPairsMethod = Callable[[NLP, Pairs, Settings, Budget], Iterator[PairsCandidate]]

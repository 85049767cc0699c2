"""What each status says in words. A method adds its own message only where it knows more."""

from collections.abc import Collection
from enum import Enum, auto

from blockpivot.models.status import Status


class Subject(Enum):
    """What was solved, where that changes the words. A QP, LP or least squares needs none."""

    LCP = auto()
    NLP = auto()
    MCP = auto()
    PAIRS = auto()  # a bilevel program, or any other with complementarity constraints
    PATH = auto()  # its messages take `end`, the last value of the parameter
    FRAME = auto()  # its messages take the load factors `live`, `dead` and `share`


_NAMED = 8  # more would not fit a line of a message
_STIFF_MEMBERS = "If EA L^2 / EI exceeds 1e6 in any beam, lower its EA: it is rigid enough."

# The entry under None serves every subject that has none of its own.
_MESSAGES: dict[Status, dict[Subject | None, str]] = {
    Status.OPTIMAL: {
        None: "The optimality conditions hold.",
        Subject.LCP: "The complementarity conditions hold.",
        Subject.MCP: "The complementarity conditions hold.",
        Subject.NLP: "The optimality conditions hold, and the problem is convex.",
        Subject.PAIRS: "The search is complete, so the optimum is global.",
        Subject.PATH: "The path covers the whole range.",
    },
    Status.LOCALLY_OPTIMAL: {
        None: "The first-order conditions hold, but the objective is not convex, so a better "
        "point may lie elsewhere.",
        Subject.NLP: "The first-order conditions hold. The optimum may be only local.",
        Subject.PAIRS: "No direction from this point descends, on any piece. The optimum may be "
        "only local.",
    },
    Status.INFEASIBLE: {
        None: "There is no solution: every case of the pairs is infeasible.",
        Subject.PATH: "There is no solution beyond {end:.10g}; see the certificate.",
        Subject.FRAME: "There is no equilibrium: the structure carries {share:.10g} of these "
        "loads, the dead one scaled too. pushover gives the load factor at collapse.",
    },
    Status.UNBOUNDED: {
        None: "The objective falls without limit along the certificate; add bounds.",
        Subject.PAIRS: "The objective improves without limit along the certificate; add bounds.",
        Subject.PATH: "The objective is unbounded beyond {end:.10g}; see the certificate.",
        Subject.FRAME: "Nothing more yields beyond the load factor {live:.10g}, so there is no "
        "collapse. Give targets to go further.",
    },
    Status.LOCALLY_INFEASIBLE: {
        None: "The violation of the constraints cannot be reduced near this point, nor from "
        "several other starts. That does not prove the problem infeasible.",
    },
    Status.INACCURATE: {
        None: "The best point misses the tolerance; see the residuals. The problem is singular or "
        "very ill-conditioned, so try to regularise it.",
        Subject.NLP: "No step improves the best point, but it misses the tolerance; see the "
        "residuals. The problem may be degenerate, badly scaled or not smooth there.",
        Subject.MCP: "The best point misses the tolerance; see the residuals.",
        Subject.PAIRS: "The best point is not proved optimal; `bound` says how much better another "
        "may be. Try method 'auto', tighter bounds, or smaller big-M and penalty weights.",
        Subject.PATH: "The corner after {end:.10g} misses the tolerance.",
        Subject.FRAME: "The last state misses the tolerance; see the residuals. " + _STIFF_MEMBERS,
    },
    Status.FAILED: {
        None: "No solution was found, and none was ruled out. Try another warm_start.",
        Subject.MCP: "No solution was found, and none was ruled out. Try another start.",
        Subject.PAIRS: "The method found no point, and ruled none out. Try method 'auto'.",
        Subject.PATH: "The path cannot be continued beyond {end:.10g}, but other solutions are not "
        "ruled out. The problem is not monotone, or very ill-conditioned.",
        Subject.FRAME: "The pivots broke down at the load factor {live:.10g}. " + _STIFF_MEMBERS,
    },
    Status.TIME_LIMIT: {
        None: "The time limit was reached.",
        Subject.PATH: "The time limit was reached at {end:.10g}.",
        Subject.FRAME: "The time limit was reached at the load factor {live:.10g}.",
    },
    Status.ITERATION_LIMIT: {
        None: "The iteration limit was reached.",
        Subject.PATH: "The iteration limit was reached at {end:.10g}.",
        Subject.FRAME: "The iteration limit was reached at the load factor {live:.10g}.",
    },
    Status.INTERRUPTED: {
        None: "The solve was interrupted.",
        Subject.PATH: "The solve was interrupted at {end:.10g}.",
        Subject.FRAME: "The analysis was interrupted at the load factor {live:.10g}.",
    },
    Status.COLLAPSE: {None: "A mechanism forms at the load factor {live:.10g}."},
    Status.DEAD_LOAD_TOO_LARGE: {
        None: "A mechanism forms under {dead:.10g} times the dead load alone."
    },
    Status.TARGET_REACHED: {
        None: "The structure is in equilibrium at the load factor {live:.10g}."
    },
}


def message_for(status: Status, subject: Subject | None = None, **figures: float) -> str:
    texts = _MESSAGES[status]
    return texts.get(subject, texts[None]).format(**figures)


def listed(noun: str, indices: Collection[int]) -> str:
    """Return words such as "rows 0, 4, 7"."""
    named = ", ".join(map(str, list(indices)[:_NAMED]))
    more = f" and {len(indices) - _NAMED} more" * (len(indices) > _NAMED)
    return f"{noun}{'s' * (len(indices) > 1)} {named}{more}"

"""The rules by which the uses of `ActiveSetPivots` differ."""

from enum import IntEnum
from math import inf
from typing import NamedTuple

from blockpivot.models.tolerances import EPSILON


class Exchange(IntEnum):
    """Which of the violated limits change sides in one pivot."""

    ALL = 0
    EARLY = 1  # those met early on the way from the centre to the basic solution
    AS_MANY_AS_FIT = 2  # the worst, up to as many active limits as there are variables


class PivotRule(NamedTuple):
    exchange: Exchange
    patience: int
    """The pivots without progress that are allowed."""
    regularisation: float
    krylov_steps: int
    """Within each step of refinement. They take the regularisation out where it is in the way."""
    refinements: int
    exact: float
    """The error of the equations at which refinement ends."""
    clear: float
    """A violation of this many times that error needs no more refinement to be believed."""
    negligible: float
    """A violation below this share of the largest value, or dual, is none."""
    nearly_solved: float
    """A point with no violation above this share is worth a check, though the pivots can go on."""
    hopeless: float
    """An error above this shows an active set whose equations have no solution."""


# From an interior point, most of the active set is right but may be degenerate. The equations are
# solved as well as they can be, since the small violations decide the rest.
CROSSOVER = PivotRule(
    Exchange.EARLY,
    patience=3,
    regularisation=1e-12,
    krylov_steps=30,
    refinements=5,
    exact=EPSILON,
    clear=inf,
    negligible=0.0,
    nearly_solved=1e-11,
    hopeless=inf,
)
# Most crossovers need less. With a regularisation that no pivot cancels, plain refinement serves,
# and the duals of redundant rows stay where the interior point left them.
QUICK_CROSSOVER = CROSSOVER._replace(
    patience=1, regularisation=1e-10, krylov_steps=0, refinements=8, exact=1e-15, clear=1e4
)
# From the last solution, each pivot must be cheap, so it updates the factor. With less
# regularisation those updates would lose more digits than refinement gets back. The homotopy
# stands behind this rule, so it gives up soon.
RE_SOLVE = PivotRule(
    Exchange.ALL,
    patience=2,
    regularisation=1e-8,
    krylov_steps=0,
    refinements=12,
    exact=1e-15,
    clear=1e4,
    negligible=1e-13,
    nearly_solved=0.0,
    hopeless=1e-3,
)
# The QP of a Newton step is strictly convex, but may start far from its active set. Only the
# interior point method stands behind this rule, so it is patient.
NEWTON_STEP = PivotRule(
    Exchange.AS_MANY_AS_FIT,
    patience=6,
    regularisation=1e-13,
    krylov_steps=20,
    refinements=4,
    exact=EPSILON,
    clear=1e6,
    negligible=1e-15,
    nearly_solved=0.0,
    hopeless=inf,
)
# The same from near the solution of a nonlinear program. Its next Newton step mends what is left,
# so the equations need less care.
NONLINEAR_CROSSOVER = CROSSOVER._replace(krylov_steps=10, refinements=3, exact=1e-14, clear=1e6)

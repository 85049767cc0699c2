"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """What a result promises. Members compare equal to their strings."""

    OPTIMAL = "optimal"
    """The optimality or complementarity conditions hold to `tol`, and an optimum is global."""
    LOCALLY_OPTIMAL = "locally_optimal"
    """The first-order conditions hold, but the problem is not known to be convex."""
    INFEASIBLE = "infeasible"
    """Proved to have no solution."""
    UNBOUNDED = "unbounded"
    """The objective falls without limit along the ray in `certificate`."""
    LOCALLY_INFEASIBLE = "locally_infeasible"
    """Infeasibility cannot be reduced near this point."""
    INACCURATE = "inaccurate"
    """The best point misses `tol`; `residuals` says by how much."""
    TIME_LIMIT = "time_limit"
    """Stopped by `time_limit`, with the best point so far."""
    ITERATION_LIMIT = "iteration_limit"
    """Stopped by `max_iter`, with the best point so far."""
    INTERRUPTED = "interrupted"
    """Stopped by Ctrl-C, with the best point so far."""
    FAILED = "failed"
    """The method broke down; `message` says why."""
    COLLAPSE = "collapse"
    """A structure has become a mechanism, at a load that the limit-analysis LP certifies."""
    TARGET_REACHED = "target_reached"
    """A structure is in equilibrium at the load or displacement asked for."""
    DEAD_LOAD_TOO_LARGE = "dead_load_too_large"
    """A structure collapses before its dead load is complete."""

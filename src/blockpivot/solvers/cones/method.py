"""An interior point method for second-order cones, finished by Newton steps with block pivots.

The path is that of the homogeneous embedding with a quadratic objective (Andersen and Ye, 1999;
Goulart and Chen, 2024), followed by Mehrotra's (1992) predictor and corrector in the scaling of
Nesterov and Todd (1997), with Gondzio's (1996) correctors applied to eigenvalues. The finish is the
semismooth Newton method (Qi and Sun, 1993) on the projection equation. It has no line search: where
it does not converge, the path goes on and gives it a better start.
"""

from collections.abc import Iterator
from math import inf, isfinite

from blockpivot.solvers.cones.candidate import ConeCandidate, Point
from blockpivot.solvers.cones.steps import ConeEquations, ConeFinish, ConeForm, ConePath
from blockpivot.solvers.core.budget import Budget

_MOST_STEPS = 200  # several times what hard problems take
# A step makes progress if it lowers the error to this share. Rounding explains a stall below the
# given error, so less patience is due there.
_PROGRESS, _PATIENCE, _PATIENCE_IF_NEAR, _NEAR = 0.9, 25, 3, 1e-8
# The finish is first tried at this error, and again whenever that has fallen by the gain. It waits
# until no more than this number and share of the limits and eigenvalues are in doubt.
_FIRST_TRY, _GAIN = 1e-3, 30
_FEW_DOUBTS, _DOUBTFUL_SHARE = 4, 0.002
# From this error on, the finish gets all its steps, and the interior point is offered if it fails.
_LAST_TRIES, _EXHAUSTED = 1e-10, 1e-15
_NEWTON_STEPS, _WARM_STEPS = 12, 8
_SETBACKS, _SETBACKS_AT_LAST = 1, 4  # Newton steps in a row that may fail to halve the least error
_EXACT, _NEARLY_EXACT = 1e-14, 1e-10
# What is below these shares of the largest value or dual is tried as zero.
_NOISES = (1e-14, 1e-11, 1e-12, 0.0)
_INTERIOR_NOISES = (1e-12, 0.0, 1e-9)
# Kappa has to grow this much to suggest that there is no solution, and this much to end the path.
_SUSPECT, _DIVERGED = 1e6, 1e24


class ConeMethod:
    """One scaling of a problem, with its Newton equations."""

    def __init__(self, form: ConeForm, budget: Budget) -> None:
        self._equations, self._budget = ConeEquations(form), budget
        self._finish = ConeFinish(self._equations)

    def warm_candidates(self, start: Point) -> Iterator[ConeCandidate]:
        """Try the finish alone, from an earlier solution."""
        self._finish.start_at(*start)
        yield from self._newton(_WARM_STEPS, _SETBACKS + 1, "warm_start")

    def candidates(self) -> Iterator[ConeCandidate | None]:
        """Offer what the finish finds, and the last iterates. None says that they go nowhere."""
        budget, path = self._budget, ConePath(self._equations)
        due, least, idle, suspected = _FIRST_TRY, inf, 0, False
        for _ in range(_MOST_STEPS):
            error = path.measure()
            if not isfinite(error):
                return
            if budget.verbose:
                budget.log(f"{budget.iterations:6d}  interior     {error:8.1e} error")
            few = _FEW_DOUBTS + _DOUBTFUL_SHARE * path.pairs
            if error <= due and (error <= _LAST_TRIES or path.doubts() <= few):
                due = error / _GAIN
                yield from self._finish_from(path, is_late=error <= _LAST_TRIES)
            if path.divergence() > _SUSPECT and not suspected:
                suspected = True
                yield None
            least, idle = (error, 0) if error < _PROGRESS * least else (least, idle + 1)
            if idle > (_PATIENCE_IF_NEAR if least < _NEAR else _PATIENCE):
                break
            if error < _EXHAUSTED or path.divergence() > _DIVERGED:
                break
            if budget.spend() or not path.step():
                break
        if budget.stopped or least > _FIRST_TRY or path.divergence() > _SUSPECT:
            yield ConeCandidate(Point(*path.point(0.0)))
        if least > _FIRST_TRY and not suspected:
            yield None
        if path.divergence() <= _SUSPECT:
            yield from self._finish_from(path, is_late=True)

    def _finish_from(self, path: ConePath, is_late: bool) -> Iterator[ConeCandidate]:
        self._finish.start_near(path)
        setbacks = _SETBACKS_AT_LAST if is_late else _SETBACKS
        yield from self._newton(_NEWTON_STEPS, setbacks, "interior_point")
        if is_late or self._budget.stopped:
            yield from self._interior_points(path)

    def _interior_points(self, path: ConePath) -> Iterator[ConeCandidate]:
        for noise in _INTERIOR_NOISES:
            yield ConeCandidate(Point(*path.point(noise)))

    def _newton(self, steps: int, setbacks: int, name: str) -> Iterator[ConeCandidate]:
        budget, finish = self._budget, self._finish
        least, idle = inf, 0
        for _ in range(steps):
            if budget.spend():
                return
            error = finish.step()
            if budget.verbose:
                budget.log(
                    f"{budget.iterations:6d}  newton       {error:8.1e} error, "
                    f"{finish.changes} pivots"
                )
            least, idle = (error, 0) if error < least / 2 else (least, idle + 1)
            if error <= _EXACT or (idle and error <= _NEARLY_EXACT):
                for noise in _NOISES if idle else _NOISES[:1]:
                    point = Point(*finish.point(noise))
                    yield ConeCandidate(point, method=name, can_improve=noise != _NOISES[-1])
            if idle >= setbacks + (error <= _NEARLY_EXACT) or not isfinite(error):
                return

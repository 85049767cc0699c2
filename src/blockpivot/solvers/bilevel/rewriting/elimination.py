"""Gauss-Jordan elimination of sparse equations that arrive one by one, and may be refused.

A factorization would not do. The equations are far from square, some are only wished for, and an
unknown that is not needed must come out as exactly zero. Most have two terms, so there is hardly
any fill, and the result does not depend on the units of the unknowns.
"""

from collections import defaultdict
from collections.abc import Iterable

from blockpivot.models.tolerances import ROW_ROUNDING
from blockpivot.solvers.core.stopping import check_deadline

Combination = dict[int, float]
"""The coefficient of each unknown. The constant is that of an unknown whose value is 1."""

# As in threshold pivoting, a pivot is at least this share of its equation's largest coefficient.
_LEAST_PIVOT = 1e-3


class Elimination:
    """Keeps each eliminated unknown as a combination of the free ones, and of the unknown `one`.

    `work` counts the multiplications so far.
    """

    def __init__(self, one: int) -> None:
        self.one, self.work = one, 0
        self.solved: dict[int, Combination] = {}
        self._users: defaultdict[int, set[int]] = defaultdict(set)

    def copy(self) -> "Elimination":
        twin = Elimination(self.one)
        twin.work, twin.solved = self.work, {k: dict(each) for k, each in self.solved.items()}
        twin._users.update((k, set(each)) for k, each in self._users.items())
        return twin

    def reduced(self, terms: Iterable[tuple[int, float]]) -> Combination:
        """Return a combination in the free unknowns alone."""
        total: Combination = {}
        for unknown, coefficient in terms:
            self._add(total, coefficient, self.solved.get(unknown, {unknown: 1.0}))
        return total

    def impose(self, terms: Iterable[tuple[int, float]]) -> bool:
        """Make a combination zero, or return False if that contradicts the earlier equations."""
        equation, users = self.reduced(terms), self._users
        unknowns = [k for k in equation if k != self.one]
        if not unknowns:
            return not equation
        check_deadline()
        if len(equation) > 2:
            least = _LEAST_PIVOT * max(abs(equation[k]) for k in unknowns)
            unknowns = [k for k in unknowns if abs(equation[k]) >= least]
        pivot = min(unknowns, key=lambda k: len(users[k]))
        divisor = -equation.pop(pivot)
        value = {k: coefficient / divisor for k, coefficient in equation.items()}
        changed = users.pop(pivot)
        for user in changed:
            if coefficient := self.solved[user].pop(pivot, 0.0):
                self._add(self.solved[user], coefficient, value)
        self.solved[pivot] = value
        for k in value:
            users[k].update(changed, (pivot,))
        return True

    def _add(self, total: Combination, multiple: float, part: Combination) -> None:
        """Add a multiple of `part` to `total`, and drop what cancels."""
        self.work += len(part)
        for k, coefficient in part.items():
            term = multiple * coefficient
            total[k] = result = total.get(k, 0.0) + term
            if abs(result) <= ROW_ROUNDING * abs(term):
                del total[k]

from collections.abc import Callable

from blockpivot.models.inputs import Vector
from blockpivot.solvers.pivoting.iterate import Iterate

def descend(it: Iterate, certify: Callable[[Vector], bool]) -> int: ...

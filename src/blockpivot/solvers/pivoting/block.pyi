from blockpivot.solvers.pivoting.iterate import Iterate

PATIENCE: int

def block_pivots(it: Iterate, patience: int) -> int: ...

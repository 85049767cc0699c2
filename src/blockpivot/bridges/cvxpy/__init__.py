"""Importing this package registers blockpivot with CVXPY, under two spellings.

    problem.solve(solver="BLOCKPIVOT")
    problem.solve(method="blockpivot")

CVXPY's choice of a default solver is not affected.
"""

from blockpivot.bridges.cvxpy.solver import register as _register

__all__: list[str] = []

_register()

"""Importing this module registers the solver "blockpivot" with both of Pyomo's factories."""

from pyomo.contrib.solver.common.factory import SolverFactory as _SolverFactory

from blockpivot.bridges.pyomo import legacy as _legacy
from blockpivot.bridges.pyomo import solver as _solver

__all__: list[str] = []

_SolverFactory.register(_solver.NAME, doc="Complementarity problems, LPs and QPs")(
    _solver.Solver, _legacy.LegacySolver
)

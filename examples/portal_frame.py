"""A portal frame in Pyomo: the largest load factor that the elastoplastic conditions allow.

The model is written out in full, by the force method. blockpivot recognises its form, follows the
hinges as they form, and returns the collapse mechanism as the duals.
"""

from itertools import pairwise

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import blockpivot as bp
from blockpivot.bridges.pyomo import complementarity_model

H, HALF_SPAN, EI, MP = 4.0, 4.0, 4.85e4, 464.0  # m and kN
WIND, WEIGHT = 100.0, 100.0
POINTS = {
    "A": (0, 0),
    "B": (0, H),
    "C": (HALF_SPAN, H),
    "D": (2 * HALF_SPAN, H),
    "E": (2 * HALF_SPAN, 0),
}

# Cut the frame at E. These are the moments of the loads, and of the three unknown reactions there.
LOADED = {"A": -WIND * H - WEIGHT * HALF_SPAN, "B": -WEIGHT * HALF_SPAN, "C": 0, "D": 0, "E": 0}
UNIT = {
    "shear": {p: y for p, (x, y) in POINTS.items()},
    "lift": {p: 2 * HALF_SPAN - x for p, (x, y) in POINTS.items()},
    "moment": dict.fromkeys(POINTS, 1),
}

m = pyo.ConcreteModel()
m.factor = pyo.Var(within=pyo.NonNegativeReals)
m.reaction = pyo.Var(UNIT)
m.moment = pyo.Var(POINTS)
m.rotation = pyo.Var(POINTS, [1, -1])
m.collapse = pyo.Objective(expr=m.factor, sense=pyo.maximize)
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)


@m.Constraint(POINTS)
def equilibrium(m, p):
    return m.moment[p] == m.factor * LOADED[p] + sum(UNIT[r][p] * m.reaction[r] for r in UNIT)


@m.Constraint(UNIT)
def compatibility(m, r):
    """The cut does not open: virtual work of the bending, and of the hinges."""
    unit, bending = UNIT[r], 0
    for p, q in pairwise(POINTS):
        length = H if POINTS[p][0] == POINTS[q][0] else HALF_SPAN
        work = m.moment[p] * (2 * unit[p] + unit[q]) + m.moment[q] * (unit[p] + 2 * unit[q])
        bending += length / (6 * EI) * work
    return bending + sum(unit[p] * (m.rotation[p, 1] - m.rotation[p, -1]) for p in POINTS) == 0


m.hinge = Complementarity(
    POINTS, [1, -1], rule=lambda m, p, s: complements(m.rotation[p, s] >= 0, s * m.moment[p] <= MP)
)

results = pyo.SolverFactory("blockpivot").solve(m)
print(f"{results.solver.termination_condition}: the frame collapses at {m.factor.value:.6f}\n")
print("point    moment  rotation  factor per kNm of Mp")
for p in POINTS:
    rotation = m.rotation[p, 1].value - m.rotation[p, -1].value
    worth = abs(m.dual[m.hinge[p, 1]]) + abs(m.dual[m.hinge[p, -1]])
    print(f"{p:<5}{m.moment[p].value:10.2f}{rotation:10.5f}{worth:12.5f}")

# A Frame writes such a model by itself.
frame = bp.models.Frame()
for p, (x, y) in POINTS.items():
    frame.node(p, x, y)
for p, q in pairwise(POINTS):
    frame.beam(p + q, p, q, bp.models.Section(EA=1.8e6, EI=EI, Mp=MP))
frame.support("A", "fixed")
frame.support("E", "fixed")
frame.load("B", fx=WIND)
frame.load("C", fy=-WEIGHT)
exported = complementarity_model(frame)
pyo.SolverFactory("blockpivot").solve(exported)
print(f"\nexported: {exported.load_factor.value:.6f}")
print(f"pushover: {bp.pushover(frame).load_factor:.6f}")

"""Share a budget of steel between the members of a frame, to carry the most wind.

The collapse load comes from a pushover, which Pyomo sees as a black box without derivatives.
"""

import pyomo.environ as pyo

import blockpivot as bp
import blockpivot.bridges.pyomo

HEIGHT, SPAN, BUDGET = 4.0, 9.0, 3500  # m and kg
LENGTHS = {"columns": 4 * HEIGHT, "floor": SPAN, "roof": SPAN}
runs = []


def section(Mp):
    return bp.models.Section(EA=2e6, EI=100 * Mp, Mp=Mp)


def collapse_load(columns, floor, roof):
    frame = bp.models.Frame()
    for side, x in (("left", 0), ("right", SPAN)):
        for level in range(3):
            frame.node((side, level), x, HEIGHT * level)
            if level:
                frame.beam((side, level), (side, level - 1), (side, level), section(columns))
        frame.support((side, 0), "fixed")
    for level, name, Mp, weight in ((1, "floor", floor, 45), (2, "roof", roof, 25)):
        frame.beam(name, ("left", level), ("right", level), section(Mp))
        frame.distributed_load(name, qy=-weight, dead=True)
        frame.load(("left", level), fx=1)
    runs.append(bp.pushover(frame))
    return runs[-1].load_factor


m = pyo.ConcreteModel()
m.Mp = pyo.Var(list(LENGTHS), bounds=(150, 1500), initialize=400)  # kNm
m.Mp["floor"].setlb(240)  # enough for the dead load alone
m.collapse_load = pyo.ExternalFunction(collapse_load)
m.wind = pyo.Objective(expr=m.collapse_load(*m.Mp.values()), sense=pyo.maximize)
# With the depth limited, each further kNm takes more steel than the last.
m.steel = pyo.Constraint(
    expr=sum(L * (40 + (m.Mp[k] / 60) ** 2) for k, L in LENGTHS.items()) <= BUDGET
)
m.strong_columns = pyo.Constraint(
    ["floor", "roof"], rule=lambda m, k: m.Mp["columns"] >= 1.3 * m.Mp[k]
)
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

results = pyo.SolverFactory("blockpivot").solve(m)
print(f"{results.solver.termination_condition} after {len(runs)} pushovers")
for name, Mp in m.Mp.items():
    print(f"{name:>8} {Mp.value:7.1f} kNm")
print(f"wind: {m.wind():.2f} kN a storey; 100 kg more would add {100 * m.dual[m.steel]:.2f}")

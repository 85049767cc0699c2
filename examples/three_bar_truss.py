"""Three steel bars hold one load: first yield, collapse, and the forces left after unloading."""

import blockpivot as bp

EA, NP = 210e3 * 500, 355 * 500  # N: bars of 500 mm2 in S355

truss = bp.models.Frame()
truss.node("hook", 0, 0)
for name, x in (("left", -2000), ("middle", 0), ("right", 2000)):  # mm
    truss.node(f"{name} anchor", x, 2000)
    truss.support(f"{name} anchor", "pinned")
    truss.bar(name, f"{name} anchor", "hook", EA=EA, Np=NP)
truss.load("hook", fy=-1000)  # so the load factor is in kN

run = bp.pushover(truss)
print(f"{run.status}: {run.message}\n{run.table('hook', '-y')}")

cycle = bp.pushover(truss, [400, 0])
sag = -cycle.displacements["hook"][1]
print(f"\nAfter 400 kN is put on and taken off, the hook stays {sag:.3f} mm down.")
for name, forces in cycle.forces.items():
    print(f"{name:>8} {forces.axial / 1000:8.2f} kN")

"""Push a steel frame of six storeys sideways, under its floor loads, until it collapses.

python examples/tall_frame.py [picture.png]
"""

import sys

import blockpivot as bp

STOREYS, BAYS, HEIGHT, SPAN = 6, 2, 3.5, 7.0  # m and kN
COLUMN = bp.models.Section(EA=3.8e6, EI=9.1e4, Mp=950, Np=6400, surface="steel")  # about HEB 360
BEAM = bp.models.Section(EA=1.5e6, EI=3.4e4, Mp=360)  # about IPE 360

frame = bp.models.Frame()
lines = "ABCDEFGH"[: BAYS + 1]
for level in range(STOREYS + 1):
    for k, line in enumerate(lines):
        node = f"{line}{level}"
        frame.node(node, SPAN * k, HEIGHT * level)
        if level == 0:
            frame.support(node, "fixed")
            continue
        frame.beam(f"column {node}", f"{line}{level - 1}", node, COLUMN)
        if k == 0:
            frame.load(node, fx=10 * level)
        else:
            frame.beam(f"beam {lines[k - 1]}{node}", f"{lines[k - 1]}{level}", node, BEAM)
            frame.distributed_load(f"beam {lines[k - 1]}{node}", qy=-45, dead=True)

roof = f"A{STOREYS}"
run = bp.pushover(frame)
print(f"{run.status}: {run.message} Verified: {run.verify()}.\n{run.table(roof, 'x')}")
shear = -sum(reaction[0] for reaction in run.reactions.values())
print(
    f"\nThe base shear is {shear:.0f} kN, and the mechanism has {len(run.mechanism.hinges)} hinges."
)

if len(sys.argv) > 1:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 3, figsize=(12, 4.6), layout="constrained")
    run.plot_curve(roof, "x", axes[0])
    run.plot_shape(axes[1])
    run.plot_moments(axes[2])
    figure.savefig(sys.argv[1], dpi=90)

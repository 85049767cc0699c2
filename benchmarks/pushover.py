"""Push a frame of 30 storeys and 10 bays to collapse, beside OpenSeesPy, with one thread.

    python benchmarks/pushover.py [--large] [--plot curves.png]

OpenSees gets the usual model: elastic members with a stiff elastic-plastic spring at each possible
hinge, under displacement control, with a step that is halved when Newton's method fails. It stops
within 0.1% of our collapse load. It runs with several steps and linear solvers, and its best time
counts. Both times include building the model. `--large` runs 10,000 members, alone, for the memory.
"""

import argparse
import resource
import time
from functools import partial
from itertools import product

import numpy as np
from harness import best_time, duration, header, row, timed_in_child
from threadpoolctl import threadpool_limits

import blockpivot as bp
from support.frames import tall_plan

STOREYS, BAYS = 30, 10
ROOF = (STOREYS, 0)
NEAR = 1e-3
SPRING = 1e3  # times EI / L: softer springs would bend the curve
HARDENING = 1e-10  # of that stiffness, which keeps the tangent regular
LIMIT = 60.0


def build_in_opensees(ops, plan):
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf("Linear", 1)
    tags = {name: k for k, name in enumerate(plan.nodes, 1)}
    for name, tag in tags.items():
        ops.node(tag, *plan.nodes[name].tolist())
    for name in plan.supports:
        ops.fix(tags[name], 1, 1, 1)
    extra = len(tags) + len(plan.beams)
    for k, (start, end, section, *_) in enumerate(plan.beams, 1):
        stiffness = SPRING * section.EI / np.hypot(*(plan.nodes[end] - plan.nodes[start]))
        ops.uniaxialMaterial("Steel01", k, section.Mp, stiffness, HARDENING)
        ends = []
        for name in (start, end):
            if name == start and name[1] % 1:  # one spring serves both sides of a midspan
                ends.append(tags[name])
                continue
            extra += 1
            ops.node(extra, *plan.nodes[name].tolist())
            if name in plan.supports:
                ops.fix(extra, 1, 1, 0)
            else:
                ops.equalDOF(tags[name], extra, 1, 2)
            ops.element("zeroLength", extra, tags[name], extra, "-mat", k, "-dir", 3)
            ends.append(extra)
        ops.element("elasticBeamColumn", k, *ends, section.EA, 1.0, section.EI, 1)
    return tags


def push_in_opensees(plan, goal, step, system, algorithm):
    """Return the roof displacements and load factors, or None if it does not get there."""
    import openseespy.opensees as ops

    ops.logFile("/dev/null", "-noEcho")
    tags = build_in_opensees(ops, plan)
    ops.constraints("Plain")
    ops.numberer("RCM")
    ops.system(system)
    ops.test("NormDispIncr", 1e-5, 12)
    ops.algorithm(algorithm)
    for case in (0, 1):
        ops.timeSeries("Linear", case + 1)
        ops.pattern("Plain", case + 1, case + 1)
        for name, loads in plan.loads.items():
            if any(loads[case]):
                ops.load(tags[name], *map(float, loads[case]))
        if case == 0:
            ops.integrator("LoadControl", 1.0)
            ops.analysis("Static")
            assert ops.analyze(1) == 0
            ops.loadConst("-time", 0.0)
    curve, size = [(ops.nodeDisp(tags[ROOF], 1), 0.0)], step
    while curve[-1][1] < goal and size > step / 1000:
        ops.integrator("DisplacementControl", tags[ROOF], 1, size)
        if ops.analyze(1) == 0:
            curve.append((ops.nodeDisp(tags[ROOF], 1), ops.getLoadFactor(2)))
            size = min(2 * size, step)
        else:
            size /= 2
    return np.transpose(curve) if curve[-1][1] >= goal else None


def race(picture):
    plan = tall_plan(STOREYS, BAYS)
    ours = best_time(lambda: bp.pushover(plan.frame()))
    run = ours.answer
    assert run.status == "collapse" and run.verify()
    moved, loads = run.curve(ROOF, "x")
    print(f"blockpivot: {len(run.events)} events, {duration(ours.seconds)}. {run.message}\n")

    header("Solver", "Algorithm", "First step", "Steps", "Time", "Ratio", "Curves apart")
    best, goal = None, (1 - NEAR) * run.load_factor
    systems, algorithms = (
        ("SparseSYM", "UmfPack", "BandSPD"),
        ("Newton", "NewtonLineSearch", "KrylovNewton"),
    )
    for system, algorithm, steps in product(systems, algorithms, (30, 10, 100)):
        call = partial(push_in_opensees, plan, goal, moved[-1] / steps, system, algorithm)
        timing = timed_in_child(lambda call=call: call, 1.2 * best.seconds if best else LIMIT)
        if timing.answer is not None:
            apart = abs(np.interp(timing.answer[0], moved, loads) - timing.answer[1]).max()
            cells = duration(timing.seconds), f"{timing.seconds / ours.seconds:.3g}"
            count, apart = timing.answer.shape[1] - 1, f"{apart / run.load_factor:.2%}"
            row(system, algorithm, f"1/{steps}", count, *cells, apart)
            best = timing if best is None or timing.seconds < best.seconds else best
    print(f"\nThe fastest run takes {best.seconds / ours.seconds:.3g} times as long as ours.")
    if picture:
        ax = run.plot_curve(ROOF, "x")
        ax.plot(*best.answer, "k+", label="OpenSees")
        ax.legend()
        ax.figure.savefig(picture)


def large():
    frame, start = tall_plan(100, 50, spread=True).frame(), time.perf_counter()
    run = bp.pushover(frame)
    seconds, _ = time.perf_counter() - start, run.curve((100, 0), "x")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB
    print(f"{frame}: {run.status}, {len(run.events)} events, {duration(seconds)}, {peak:.2g} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        large() if arguments.large else race(arguments.plot)

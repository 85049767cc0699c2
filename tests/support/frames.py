"""Frames for tests and benchmarks, and a limit analysis that shares no code with the package."""

from dataclasses import dataclass, field

import numpy as np

from blockpivot.models import Frame, Section
from support.truth import PeerLP

SURFACES = {"bending": [(0, 1), (1, 0)], "linear": [(1, 1)], "steel": [(1, 8 / 9), (0.5, 1)]}


@dataclass
class Plan:
    """A plane frame as plain data. Loads have a row for dead and a row for live."""

    nodes: dict = field(default_factory=dict)
    beams: list = field(default_factory=list)  # start, end, section, hinged, loads per length
    bars: list = field(default_factory=list)  # start, end, EA, Np, whether a cable
    supports: dict = field(default_factory=dict)  # the number of axes held: 2 or 3
    loads: dict = field(default_factory=dict)

    def frame(self):
        frame = Frame()
        for name, point in self.nodes.items():
            frame.node(name, *point)
        for name, count in self.supports.items():
            frame.support(name, "fixed" if count == 3 else "pinned")
        for k, (start, end, section, hinged, spread) in enumerate(self.beams):
            frame.beam(k, start, end, section, hinged=hinged)
            for dead, (qx, qy) in zip((True, False), spread, strict=True):
                if qx or qy:
                    frame.distributed_load(k, qx=qx, qy=qy, dead=dead)
        for k, (start, end, EA, Np, cable) in enumerate(self.bars):
            frame.bar(f"bar {k}", start, end, EA, Np, only="tension" if cable else None)
        for name, rows in self.loads.items():
            for dead, (fx, fy, mz) in zip((True, False), rows, strict=True):
                frame.load(name, fx=fx, fy=fy, mz=mz, dead=dead)
        return frame


def random_plan(seed, spread=None):
    """Return an irregular frame of up to 4 storeys and 3 bays, with a mix of every feature."""
    rng = np.random.default_rng(seed)
    storeys, bays = rng.integers(1, 5), rng.integers(1, 4)
    spread = rng.random() < 0.5 if spread is None else spread
    surface = rng.choice(["bending", "bending", "linear", "steel"])
    regular = rng.random() < 0.3  # full of ties
    plan, wobble = Plan(), 0 if regular else 0.4

    def varied(size):
        return size if regular else size * rng.uniform(0.6, 1.6)

    def section(Mp):
        Np = np.inf if surface == "bending" else varied(8 * Mp)
        return Section(varied(2e6), varied(3e4), varied(Mp), Np, surface=str(surface))

    for i in range(storeys + 1):
        for j in range(bays + 1):
            plan.nodes[i, j] = np.array([6.0 * j, 3.5 * i]) + wobble * rng.uniform(-1, 1, 2)
            if i == 0:
                plan.supports[i, j] = 3 if j == 0 or rng.random() < 0.6 else 2
                continue
            wind = [[0, 0], [varied(0.5) * (spread and j == 0), 0]]
            plan.beams.append(((i - 1, j), (i, j), section(200), None, wind))
            if j == 0:
                twist = 0 if regular else rng.uniform(-5, 5)
                plan.loads[i, j] = [[0, -varied(10), 0], [varied(5), -varied(5), twist]]
                continue
            hinged = "end" if rng.random() < 0.1 else None
            if spread:
                gravity = [[0, -varied(8)], [0, -varied(rng.choice([0, 2, 6]))]]
                plan.beams.append(((i, j - 1), (i, j), section(120), hinged, gravity))
            else:
                middle, none = (i, j - 0.5), np.zeros((2, 2))
                plan.nodes[middle] = (plan.nodes[i, j - 1] + plan.nodes[i, j]) / 2
                plan.beams.append(((i, j - 1), middle, section(120), None, none))
                plan.beams.append((middle, (i, j), section(120), hinged, none))
                plan.loads[middle] = [[0, -varied(20), 0], [0, -varied(rng.choice([0, 8])), 0]]
            if rng.random() < 0.15:
                ends = [((i - 1, j - 1), (i, j)), ((i - 1, j), (i, j - 1))]
                cable = rng.random() < 0.5
                plan.bars += [(*pair, varied(1e5), varied(40), cable) for pair in ends]
    return plan


def limit_load(plan):
    """Return the collapse load by HiGHS. Each member's unknowns are the forces at its start."""
    number = {name: k for k, name in enumerate(plan.nodes)}
    unknowns = 3 * len(plan.beams) + len(plan.bars)
    dead, live = unknowns, unknowns + 1  # the dead factor is a variable that is fixed at 1
    balance = np.zeros((len(number), 3, unknowns + 2))
    for name, rows in plan.loads.items():
        balance[number[name], :, dead:] += np.transpose(rows)
    equalities, limits, spans = [], [], []
    bounds = [(-np.inf, np.inf)] * (3 * len(plan.beams))

    def geometry(start, end):
        chord = plan.nodes[end] - plan.nodes[start]
        return np.hypot(*chord), chord / np.hypot(*chord)

    for k, (start, end, section, hinged, spread) in enumerate(plan.beams):
        length, along = geometry(start, end)
        across = np.array([-along[1], along[0]])
        # The axial force, the shear and the moment, as polynomials in the distance.
        forces = np.zeros((3, 3, unknowns + 2))
        forces[0, 0, 3 * k] = forces[1, 0, 3 * k + 1] = forces[2, 0, 3 * k + 2] = 1
        forces[0, 1, dead:], forces[1, 1, dead:] = -(spread @ along), spread @ across
        forces[2, 1], forces[2, 2] = forces[1, 0], forces[1, 1] / 2
        for node, x, sign in ((start, 0, 1), (end, length, -1)):
            N, V, M = np.array([1, x, x * x]) @ forces
            balance[number[node], :2] += sign * (np.outer(along, N) - np.outer(across, V))
            balance[number[node], 2] += sign * M
        if hinged:
            equalities.append(M)
        for a, b in SURFACES[section.surface]:
            for s, t in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
                usage = s * a * forces[0] / section.Np + t * b * forces[2] / section.Mp
                limits += [np.array([1, x, x * x]) @ usage for x in (0, length / 2, length)]
                spans.append((usage, length))
    for k, (start, end, _, Np, cable) in enumerate(plan.bars, 3 * len(plan.beams)):
        along = geometry(start, end)[1]
        balance[number[start], :2, k] += along
        balance[number[end], :2, k] -= along
        bounds.append((0 if cable else -Np, Np))
    for name, k in number.items():
        equalities += list(balance[k, plan.supports.get(name, 0) :])

    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    lb, ub = np.array([*bounds, (1, 1), (-np.inf, np.inf)]).T.copy()
    peer = PeerLP(-np.eye(unknowns + 2)[live], lb, ub, **options)
    peer.add_rows(np.array(equalities), 0, 0)
    for _ in range(200):
        peer.add_rows(np.array(limits), -np.inf, 1)
        found, limits = peer.solve(), []
        for usage, length in spans:
            _, slope, curve = usage @ found
            if curve < 0 and 0 < (x := -slope / (2 * curve)) < length:
                row = np.array([1, x, x * x]) @ usage
                limits += [row] if row @ found > 1 + 1e-9 else []
        if not limits:
            return found[live]
    raise AssertionError("the cutting planes did not converge")


def tall_plan(storeys, bays, spread=False):
    """Return a steel office frame in kN and m, under gravity and a growing triangular wind."""
    plan, none = Plan(), np.zeros((2, 2))
    for i in range(storeys + 1):
        size = 0.35 + 0.65 * (storeys - i) / storeys  # the sections taper with the shear
        column = Section(8e6 * size, 3e5 * size, 1400 * size, surface="bending")
        beam = Section(2.5e6 * size, 1.5e5 * size, 600 * size, surface="bending")
        for j in range(bays + 1):
            plan.nodes[i, j] = np.array([6.0 * j, 3.5 * i])
            if i == 0:
                plan.supports[i, j] = 3
                continue
            plan.beams.append(((i - 1, j), (i, j), column, None, none))
            if j == 0:
                plan.loads[i, j] = [[0, 0, 0], [100 * i / storeys, 0, 0]]
            elif spread:
                plan.beams.append(((i, j - 1), (i, j), beam, None, [[0, -40], [0, 0]]))
            else:
                middle = (i, j - 0.5)
                plan.nodes[middle] = np.array([6.0 * j - 3, 3.5 * i])
                plan.beams += [
                    ((i, j - 1), middle, beam, None, none),
                    (middle, (i, j), beam, None, none),
                ]
                plan.loads[middle] = [[0, -120, 0], [0, 0, 0]]
    return plan


def braced_portal(EA, weight):
    """Return a portal whose diagonal never yields, under a dead roof load and a growing wind."""
    plan, none = Plan(), np.zeros((2, 2))
    plan.nodes = dict(zip("ABCD", np.array([(0.0, 0), (0, 4), (8, 4), (8, 0)]), strict=True))
    section = Section(1.1029e6, 17129.8, 147.58, surface="bending")
    plan.beams = [("A", "B", section, None, none), ("D", "C", section, None, none)]
    plan.beams.append(("B", "C", section, None, [[0, -weight], [0, 0]]))
    plan.bars, plan.supports = [("A", "C", EA, np.inf, False)], {"A": 3, "D": 3}
    plan.loads["B"] = [[0, 0, 0], [10, 0, 0]]
    return plan

"""Textbook structures with closed forms, in unit data and again in N and mm."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

import blockpivot as bp
from blockpivot.models import Frame, Section

ROOT2 = np.sqrt(2)


@dataclass
class Units:
    L: float
    EI: float
    Mp: float

    @property
    def force(self):
        return self.Mp / self.L

    @property
    def deflection(self):
        return self.Mp * self.L**2 / self.EI

    def section(self, Mp=1.0, Np=np.inf):
        return Section(1e7 * self.EI / self.L**2, self.EI, Mp * self.Mp, Np * self.force)

    def beam(self, places, strengths=None, Np=np.inf):
        """Return a straight beam whose nodes are numbered from 0, as are its members."""
        frame = Frame()
        for k, x in enumerate(places):
            frame.node(k, x * self.L, 0)
        for k in range(len(places) - 1):
            frame.beam(k, k, k + 1, self.section(strengths[k] if strengths else 1, Np))
        return frame


@pytest.fixture(
    params=[Units(1, 1, 1), Units(6000, 210e3 * 231e6, 355 * 1.307e6)], ids=["1", "N mm"]
)
def units(request):
    return request.param


def collapse(frame):
    run = bp.pushover(frame)
    assert run.status == "collapse" and run.verify()
    return run


def story(run):
    return [(e.kind, e.node if e.node is not None else e.member) for e in run.events]


def loads(run):
    return [event.load_factor for event in run.events]


def moved(run, node, axis, unit):
    return [run.at(event).displacements[node][axis] / unit for event in run.events]


def three_bars(units, **hardening):
    frame = Frame()
    frame.node("tip", 0, 0)
    for name, x in (("left", -1), ("middle", 0), ("right", 1)):
        frame.node(name, x * units.L, units.L)
        frame.support(name, "pinned")
        frame.bar(name, name, "tip", units.EI / units.L**2, units.force, **hardening)
    frame.load("tip", fy=-units.force)
    return frame


def test_three_bar_truss(units):
    run = collapse(three_bars(units))
    assert story(run) == [("yield", "middle"), ("yield", "left"), ("yield", "right")]
    assert loads(run) == approx([1 + 1 / ROOT2, 1 + ROOT2, 1 + ROOT2], 1e-12)
    assert moved(run, "tip", 1, -units.deflection) == approx([1, 2, 2], 1e-12)


def test_three_bar_truss_keeps_residual_forces(units):
    run = bp.pushover(three_bars(units), [1 + ROOT2, 0])
    assert run.status == "target_reached" and run.verify()
    forces = [run.forces[name].axial / units.force for name in ("left", "middle", "right")]
    assert forces == approx([1 - 1 / ROOT2, 1 - ROOT2, 1 - 1 / ROOT2], 1e-12)


def test_three_bar_truss_that_hardens(units):
    slope = 0.1 * units.EI / units.L**3
    run = bp.pushover(three_bars(units, hardening=slope, hardening_rule="independent"))
    assert run.status == "unbounded" and loads(run)[1:] == approx([ROOT2 + 12 / 11] * 2, 1e-12)


def propped(units, places, **section):
    frame = units.beam(places, **section)
    frame.support(0, "fixed")
    frame.support(len(places) - 1, "roller")
    return frame


def test_propped_cantilever_with_a_central_load(units):
    frame = propped(units, [0, 0.5, 1])
    frame.load(1, fy=-units.force)
    run = collapse(frame)
    assert story(run) == [("yield", 0), ("yield", 1)] and loads(run) == approx([16 / 3, 6], 1e-12)
    assert moved(run, 1, 1, -units.deflection) == approx([7 / 144, 1 / 16], 1e-12)


def test_propped_cantilever_with_a_thrust(units):
    frame = propped(units, [0, 0.5, 1], Np=12)
    frame.load(1, fy=-units.force)
    frame.load(2, fx=-units.force)
    run = collapse(frame)
    assert story(run) == [("yield", 0), ("yield", 1)] and loads(run) == approx([48 / 13, 4], 1e-9)


def test_propped_cantilever_finds_the_hinge_in_its_span(units):
    frame = propped(units, [0, 1])
    frame.distributed_load(0, qy=-units.force / units.L)
    run = collapse(frame)
    assert loads(run) == approx([8, 6 + 4 * ROOT2], 1e-12)
    assert [e.position / units.L for e in run.events] == approx([0, 2 - ROOT2], 1e-12)
    assert [h.position / units.L for h in run.mechanism.hinges] == approx([0, 2 - ROOT2], 1e-12)


@pytest.mark.parametrize(
    ("far_end", "expected"), [("roller", [8.0050, 11.6624]), ("fixed", [12.0075, 16])]
)
def test_forty_members_with_lumped_loads(units, far_end, expected):
    frame = propped(units, np.linspace(0, 1, 41))
    frame.support(40, far_end)
    for node in range(1, 40):
        frame.load(node, fy=-units.force / 40)
    run = collapse(frame)
    assert [run.events[0].load_factor, run.load_factor] == approx(expected, abs=5e-5)


def clamped(units, places, **section):
    frame = propped(units, places, **section)
    frame.support(len(places) - 1, "fixed")
    return frame


@pytest.mark.parametrize("places", [[0, 1], [0, 0.5, 1]])
def test_fixed_beam_with_a_uniform_load(units, places):
    frame = clamped(units, places)
    for member in range(len(places) - 1):
        frame.distributed_load(member, qy=-units.force / units.L)
    run = collapse(frame)
    assert loads(run) == approx([12, 12, 16], 1e-12)
    assert run.events[2].position == approx(units.L / 2) or run.events[2].node == 1
    if len(places) == 3:
        assert moved(run, 1, 1, -units.deflection) == approx([1 / 32, 1 / 32, 1 / 12], 1e-12)


def test_fixed_beam_with_a_point_load(units):
    frame = clamped(units, [0, 1 / 3, 1])
    frame.load(1, fy=-units.force)
    run = collapse(frame)
    assert story(run) == [("yield", 0), ("yield", 1), ("yield", 2)]
    assert loads(run) == approx([27 / 4, 243 / 28, 9], 1e-12)
    assert moved(run, 1, 1, -units.deflection) == approx([2 / 81, 8 / 189, 2 / 27], 1e-12)

    whole = clamped(units, [0, 1])
    whole.point_load(0, units.L / 3, fy=-units.force)
    same = collapse(whole)
    assert loads(same) == approx(loads(run), 1e-12)
    assert [event.position / units.L for event in same.events] == approx([0, 1 / 3, 1])


def test_portal_frame(units):
    frame = Frame()
    for name, x, y in zip("ABCDE", [0, 0, 1, 2, 2], [0, 1, 1, 1, 0], strict=True):
        frame.node(name, x * units.L, y * units.L)
    for start, end in pairwise("ABCDE"):
        frame.beam(start + end, start, end, units.section())
    frame.support("A", "fixed")
    frame.support("E", "fixed")
    frame.load("B", fx=units.force)
    frame.load("C", fy=-units.force)
    run = collapse(frame)
    assert story(run) == [("yield", node) for node in "EDCA"]
    assert loads(run) == approx([80 / 33, 172 / 67, 68 / 23, 3], 2e-6)  # EA is large, not infinite
    assert run.load_factor == approx(3, 1e-12)
    assert moved(run, "B", 0, units.deflection) == approx(
        [35 / 198, 79 / 402, 41 / 138, 1 / 3], 1e-5
    )
    assert len(run.mechanism.hinges) == 4


def test_local_unloading(units):
    frame = clamped(units, [0, 1, 2, 3], strengths=[3, 1, 4])
    frame.load(1, fy=-units.force)
    frame.load(2, fy=-units.force)
    run = collapse(frame)
    assert story(run) == [("yield", 1), ("yield", 2), ("yield", 0), ("unload", 2), ("yield", 3)]
    assert loads(run) == approx([3, 3, 4, 4, 13 / 3], 1e-12)
    assert moved(run, 1, 1, -units.deflection) == approx([1 / 2, 1 / 2, 5 / 6, 5 / 6, 2], 1e-12)
    (frozen,) = (h for h in run.hinges if h.member == 1 and h.position > 0)
    assert frozen.rotation * units.L / units.deflection == approx(1 / 2, 1e-12)

    reversible = bp.holonomic(frame, 13 / 3 - 1e-9)
    assert reversible.status == "target_reached" and reversible.verify()
    assert reversible.displacements[1][1] / units.deflection == approx(-5 / 2, 1e-7)


@pytest.mark.parametrize("analyse", [bp.pushover, bp.holonomic])
@pytest.mark.parametrize("one_sided", [False, True])
def test_two_spans_on_supports_that_cannot_pull(units, analyse, one_sided):
    frame = units.beam([0, 0.5, 1, 2], strengths=[np.inf] * 3)
    frame.support(0, "x")
    for node in (0, 2, 3):
        (frame.contact if one_sided else frame.support)(node, "y")
    frame.load(1, fy=-units.force)
    run = analyse(frame, 1)
    assert run.status == "target_reached" and run.verify()
    reactions = [run.reactions[node][1] / units.force for node in (0, 2, 3)]
    assert reactions == approx([1 / 2, 1 / 2, 0] if one_sided else [13 / 32, 22 / 32, -3 / 32])
    assert run.displacements[3][1] / units.deflection == approx(one_sided / 16)


@pytest.mark.parametrize("analyse", [bp.pushover, bp.holonomic])
def test_long_beam_on_a_tensionless_bed(units, analyse):
    places = np.linspace(-4, 4, 201)
    frame = units.beam(places, strengths=[np.inf] * 200)
    frame.support(100, "x")
    for node in range(201):
        share = 0.04 if 0 < node < 200 else 0.02
        frame.contact(node, "y", stiffness=4 * share * units.EI / units.L**3)
    frame.load(100, fy=-units.force)
    run = analyse(frame, 1)
    assert run.status == "target_reached" and run.verify()
    heights = np.array([run.displacements[node][1] for node in range(100, 201)]) / units.deflection
    assert heights[0] == approx(-0.136292, abs=1e-6)
    assert np.interp(0, heights, places[100:]) == approx(1.57075, abs=1e-5)


@pytest.mark.parametrize(("radius", "modulus", "approach"), [(1, 1, 1), (10, 115e3, 0.01)])
def test_hertz_contact(radius, modulus, approach):
    a = np.sqrt(radius * approach)
    h = 2.4 * a / 41
    x, y = (h * each.ravel() for each in np.mgrid[-20:21, -20:21])

    def primitive(s, t):  # of 1 / distance, twice
        return s * np.arcsinh(t / abs(s)) + t * np.arcsinh(s / abs(t))

    dx, dy = x[:, None] - x, y[:, None] - y
    M = sum(s * t * primitive(dx + s * h / 2, dy + t * h / 2) for s in (1, -1) for t in (1, -1))
    result = bp.solve_lcp(M / (np.pi * modulus), (x * x + y * y) / (2 * radius) - approach)
    assert result.status == "optimal"
    assert result.x.sum() * h * h / (modulus * a * approach) == approx(1.33354, abs=1e-5)
    assert result.x.max() * a / (modulus * approach) == approx(0.63677, abs=1e-5)
    assert np.sqrt(np.count_nonzero(result.x) / np.pi) * h / a == approx(1.009, abs=1e-3)

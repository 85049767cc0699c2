"""Random frames against an independent limit LP, and each feature against a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import blockpivot as bp
from blockpivot.models import Frame, Section
from support.frames import SURFACES, Plan, braced_portal, limit_load, random_plan, tall_plan

UNIT = Section(EA=1e6, EI=1, Mp=1)


# The seeds beyond 200 have hinges that travel far.
@pytest.mark.parametrize("seed", [*range(200), 282, 894, 996, 1037, 1228, 1357])
def test_collapse_load_matches_the_limit_lp(seed):
    plan = random_plan(seed)
    run = bp.pushover(plan.frame())
    assert run.status == "collapse" and run.verify()
    assert run.load_factor == approx(limit_load(plan), rel=1e-8)
    factors = [event.load_factor for event in run.events]
    assert factors == sorted(factors) and factors[-1] <= run.load_factor


@pytest.mark.parametrize("seed", range(40))
def test_holonomic_agrees_until_something_unloads_and_knows_the_limit(seed):
    frame = random_plan(seed).frame()
    run = bp.pushover(frame)
    unloading = [event.load_factor for event in run.events if event.kind == "unload"]
    factor = 0.98 * min([run.load_factor, *unloading])
    stepwise, direct = bp.pushover(frame, factor), bp.holonomic(frame, factor)
    assert stepwise.verify() and direct.verify()
    # Flow also stops where a hinge travels on, or turns a corner of its surface.
    travelled = any(event.node is None for event in stepwise.events)
    if all(unloading) and not travelled and random_plan(seed).beams[0][2].surface == "bending":
        for name, forces in direct.forces.items():
            assert forces.moments == approx(stepwise.forces[name].moments, abs=1e-6)
    assert bp.holonomic(frame, 0.9999 * run.load_factor).status == "target_reached"
    beyond = bp.holonomic(frame, 1.0001 * run.load_factor)
    assert beyond.status == "infeasible" and beyond.verify() and beyond.mechanism.hinges


@pytest.mark.parametrize("seed", range(30))
def test_cycles_balance_and_leave_the_collapse_load_alone(seed):
    frame = random_plan(seed).frame()
    up, down = bp.pushover(frame), bp.pushover(frame, -np.inf)
    run = bp.pushover(frame, [0.97 * up.load_factor, 0.97 * down.load_factor, np.inf])
    assert run.status == "collapse" and run.verify()
    assert run.load_factor == approx(up.load_factor, rel=1e-8)
    moved, factors = run.curve((1, 0), "x")
    assert moved[-1] == approx(run.displacements[1, 0][0], rel=1e-7, abs=1e-12)
    assert factors.min() == approx(0.97 * down.load_factor)
    for event in run.events[::5]:
        state = run.at(event)
        assert state.load_factor == approx(event.load_factor, rel=1e-5)
        assert state.displacements[1, 0][0] == approx(moved[event._point], rel=1e-7, abs=1e-12)
        for member, (*_, section, _, _) in enumerate(random_plan(seed).beams):
            assert max(map(abs, state.forces[member].moments)) <= section.Mp * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("stiffening", [1e-2, 1e4])
def test_stiffness_does_not_change_the_collapse_load(seed, stiffening):
    plan = random_plan(seed)
    expected = bp.pushover(plan.frame()).load_factor
    plan.beams = [(a, b, replace(s, EA=s.EA * stiffening), *rest) for a, b, s, *rest in plan.beams]
    run = bp.pushover(plan.frame())
    assert run.status == "collapse" and run.load_factor == approx(expected, rel=1e-8)


def line(*places, section=UNIT, **beam):
    frame = Frame()
    for k, x in enumerate(places):
        frame.node(k, x, 0)
        if k:
            frame.beam(k - 1, k - 1, k, section, **beam)
    return frame


def test_a_travelling_hinge_agrees_with_a_fine_mesh():
    """A soft clamp yields last, so the hinge forms near midspan and then moves away from it."""

    def softly_clamped(parts):
        frame = line(*np.linspace(0, 1, parts + 1))
        frame.support(0, "pinned")
        frame.spring(0, "rz", 1.0)
        frame.support(parts, "roller")
        return frame

    whole, fine = softly_clamped(1), softly_clamped(400)
    whole.distributed_load(0, qy=-1)
    for node in range(1, 400):
        fine.load(node, fy=-1 / 400)
    run, meshed = bp.pushover(whole), bp.pushover(fine)
    assert run.status == "collapse" and run.load_factor == approx(6 + 4 * np.sqrt(2), rel=1e-9)
    assert run.events[0].position == approx(0.5 + 1 / 32)
    assert run.mechanism.hinges[1].position == approx(2 - np.sqrt(2), abs=1e-4)
    assert run.displacements[1][2] == approx(meshed.displacements[400][2], rel=1e-4)
    assert run.hinges[0].rotation == approx(sum(h.rotation for h in meshed.hinges), rel=1e-4)


def test_part_loads_and_section_forces():
    frame = line(0, 4)
    frame.support(0, "pinned")
    frame.support(1, "roller")
    frame.distributed_load(0, qx=1, qy=-1, end=2)
    run = bp.pushover(frame)
    assert run.load_factor == approx(8 / 9) and run.events[0].position == approx(1.5)
    state = bp.holonomic(frame, 0.5)
    assert state.forces[0].at(1) == approx((0.5, 0.25, 0.5))
    assert state.forces[0].shears == approx((0.75, -0.25))
    assert state.reactions[0] == approx([-1, 0.75, 0]) and state.reactions[1] == approx(
        [0, 0.25, 0]
    )


def test_hinged_ends_make_a_simple_beam():
    frame = line(0, 2, hinged="both")
    frame.support(0, "fixed")
    frame.support(1, "fixed")
    frame.distributed_load(0, qy=-1)
    frame.distributed_load(0, qy=-0.5, dead=True)
    assert bp.pushover(frame).load_factor == approx(1.5)
    assert bp.pushover(frame, -np.inf).load_factor == approx(-2.5)


def test_dead_load_too_large():
    frame = line(0, 1)
    frame.support(0, "fixed")
    frame.load(1, fy=-4, dead=True)
    frame.load(1, fx=1)
    run = bp.pushover(frame)
    assert run.status == "dead_load_too_large" and run.verify()
    assert (run.dead_factor, run.load_factor) == approx((0.25, 0))


def one_bar(**options):
    frame = Frame()
    frame.node("wall", 0, 0)
    frame.node("end", 1, 0)
    frame.support("wall", "pinned")
    frame.support("end", "y")
    frame.bar("bar", "wall", "end", EA=10, Np=1, **options)
    frame.load("end", fx=1)
    return frame


@pytest.mark.parametrize(
    ("rule", "again"), [("kinematic", 0), ("isotropic", -2), ("independent", -1)]
)
def test_hardening_rules(rule, again):
    run = bp.pushover(one_bar(hardening=5, hardening_rule=rule), [2, -3])
    assert [event.kind for event in run.events] == ["yield", "unload", "yield"]
    assert [event.load_factor for event in run.events] == approx([1, 2, again])
    assert run.at(run.events[1]).displacements["end"][0] == approx(0.1 + (10 + 5) / (10 * 5))


def test_displacement_control_draws_a_hysteresis_loop():
    run = bp.pushover(one_bar(Nc=0.5), [0.3, -0.3, -0.2], control=("end", "x"))
    assert run.status == "target_reached" and run.verify()
    moved, factors = run.curve("end", "x")
    assert moved == approx([0, 0.1, 0.3, 0.15, -0.3, -0.2])
    assert factors == approx([0, 1, 1, -0.5, -0.5, 0.5])
    flowing = bp.pushover(one_bar(), 0.3, control=("end", "-x"))
    assert flowing.status == "collapse" and flowing.load_factor == approx(-1)
    assert flowing.displacements["end"][0] == approx(-0.3)


def test_a_hardening_span_has_one_hinge():
    frame = line(0, 2, section=Section(1e6, 1, 1, hardening=0.5))
    frame.support(0, "pinned")
    frame.support(1, "roller")
    frame.distributed_load(0, qy=-1)
    for run in (bp.pushover(frame, 3), bp.holonomic(frame, 3)):
        assert run.verify() and run.hinges[0][:3] == approx((0, 1, 1))


def test_a_stretched_cable_goes_slack_and_comes_taut_again():
    frame = one_bar(only="tension")
    frame.spring("end", "x", 1)
    run = bp.pushover(frame, [1.5, -1, 1])
    assert [event.kind for event in run.events] == ["yield", "unload", "slack", "taut"]
    assert [event.load_factor for event in run.events] == approx([1.1, 1.5, 0.4, 0.4])
    assert bp.pushover(one_bar(only="tension"), -1).status == "collapse"


@pytest.mark.parametrize("stiffness", [np.inf, 1e9])
def test_a_gap_closes_and_props_the_beam(stiffness):
    frame = line(0, 0.5, 1)
    frame.support(0, "fixed")
    frame.contact(2, "+y", gap=5 / 48, stiffness=stiffness)
    frame.load(1, fy=-1)
    run = bp.pushover(frame)
    assert (run.events[0].kind, run.events[0].node) == ("close", 2)
    assert run.events[0].load_factor == approx(1) and run.load_factor == approx(6)
    assert run.reactions[2] == approx([0, 2, 0], abs=1e-6)


def test_a_mechanism_runs_into_a_stop():
    frame = one_bar()
    frame.contact("end", "-x", gap=0.5)
    run = bp.pushover(frame, 2)
    assert run.status == "target_reached" and run.reactions["end"][0] == approx(-1)
    assert np.array(run.curve("end", "x")) == approx(np.array([[0, 0.1, 0.5, 0.5], [0, 1, 1, 2]]))


def test_a_resting_beam_tips_over():
    frame = line(0, 2, 3, section=Section(1e3, 1e3))
    frame.support(0, "x")
    frame.contact(0, "y")
    frame.contact(1, "y")
    frame.distributed_load(0, qy=-1, dead=True)
    frame.load(2, fy=-1)
    run = bp.pushover(frame)
    assert run.status == "collapse" and run.verify() and run.load_factor == approx(2)
    assert run.mechanism.displacements[0][1] == approx(2) and not run.mechanism.hinges


def test_inclined_roller():
    frame = line(0, 1, 2)
    frame.support(0, "pinned")
    frame.support(2, (1, 1))
    frame.load(1, fy=-1)
    run = bp.pushover(frame)
    assert run.load_factor == approx(2) and run.reactions[2] == approx([1, 1, 0])
    assert run.displacements[2][0] == approx(-run.displacements[2][1])


@pytest.mark.parametrize(
    ("surface", "expected"),
    [
        ("bending", 1),
        ("linear", 2 / 3),
        ("steel", 18 / 25),
        ([[1, 2], [-1, -2], [1, -2], [-1, 2]], 0.4),
        ([[1, 1], [1, -1], [-4, 0]], 0.5),
    ],
)
def test_yield_surfaces(surface, expected):
    frame = line(0, 1, section=Section(1e3, 1, Mp=1, Np=2, surface=surface))
    frame.support(0, "fixed")
    frame.load(1, fx=-1, fy=1)
    assert bp.pushover(frame).load_factor == approx(expected)


def test_a_shed_has_the_same_collapse_load_by_rows_as_by_name():
    rows = [(s * a, t * b) for a, b in SURFACES["steel"] for s in (1, -1) for t in (1, -1)]
    plan = Plan(dict(enumerate(np.array([(0, 0), (0, 6), (12.5, 8.2), (25, 6), (25, 0)]))))
    plan.supports, roof = {0: 2, 4: 2}, [[0, 0], [0, -4]]
    column = Section(1.73e6, 4.74e4, 307.145, 1985.75, surface="steel")
    rafter = Section(1.49e6, 3.34e4, 239.465, 1708.45, surface="steel")
    plan.beams = [(0, 1, column, None, [[0, 0], [3, 0]]), (4, 3, column, None, np.zeros((2, 2)))]
    plan.beams += [(1, 2, rafter, None, roof), (2, 3, rafter, None, roof)]
    assert limit_load(plan) == approx(1.5990266)
    plan.beams = [(i, j, replace(s, surface=rows), *rest) for i, j, s, *rest in plan.beams]
    assert bp.pushover(plan.frame()).load_factor == approx(1.5990266)


@pytest.mark.parametrize("EA", [5e4, 1e5, 2e5, 4e5, 1e6])
@pytest.mark.parametrize("weight", [5, 10, 15, 20])
def test_an_elastic_brace_takes_any_sway_load(EA, weight):
    frame = braced_portal(EA, weight).frame()
    run = bp.pushover(frame, max_iter=10_000)
    assert run.status == "unbounded" and run.load_factor < 1e4
    # By statics, the brace alone takes what is added once the frame has become a mechanism.
    near, far = (bp.pushover(frame, factor).forces["bar 0"].axial for factor in (1e4, 2e4))
    assert far - near == approx(1e4 * 10 * np.hypot(8, 4) / 8)


def test_a_mechanism_that_leaves_the_controlled_node_still_is_a_collapse():
    plan = Plan(dict(enumerate(np.array([(0, 0), (0, 4), (4, 4), (8, 4), (8, 0)], dtype=float))))
    plan.supports, plan.loads = {0: 3, 4: 3}, {2: [[0, 0, 0], [0, -1, 0]]}
    plan.beams = [(k, k + 1, Section(1e4, 10, 1), None, np.zeros((2, 2))) for k in range(4)]
    run = bp.pushover(plan.frame(), -1.0, control=(1, "y"))
    assert run.status == "collapse" and run.verify() and run.load_factor == approx(1)


def test_the_rectangle_is_safe_and_close():
    for thrust in np.linspace(0.1, 5, 8):
        frame = line(0, 1, section=Section(1e3, 1, Mp=1, Np=1, surface="rectangle"))
        frame.support(0, "fixed")
        frame.load(1, fx=-thrust, fy=1)
        factor = bp.pushover(frame).load_factor
        assert 1 - 1 / 64 <= factor + (thrust * factor) ** 2 <= 1 + 1e-12


def test_space_truss():
    frame = Frame()
    frame.node("top", 0, 0, 4)
    for k, (x, y) in enumerate([(3, 0), (0, 3), (-3, 0), (0, -3), (0, 0)]):
        frame.node(k, x, y, 0)
        frame.support(k, "pinned")
        frame.bar(k, k, "top", EA=100, Np=2, Nc=1)
    frame.load("top", fz=-1)
    run = bp.pushover(frame)
    assert run.status == "collapse" and run.load_factor == approx(1 + 4 * 0.8)
    assert [event.member for event in run.events] == [4, 0, 1, 2, 3]


def test_limits_keep_the_state_so_far(capsys):
    frame = tall_plan(4, 2).frame()
    run = bp.pushover(frame, max_iter=5, verbose=True)
    assert run.status == "iteration_limit" and not run.verify()
    assert 0 < run.load_factor < bp.pushover(frame).load_factor
    assert capsys.readouterr().out.count("yield") == len(run.events) >= 5
    assert bp.pushover(frame, time_limit=0).status == "time_limit"


def test_verify_notices_a_wrong_state():
    run = bp.pushover(random_plan(1).frame())
    run._forces[1] *= 1 + 1e-5
    assert not run.verify()

"""What a frame refuses, and how its results print and draw."""

import matplotlib
import numpy as np
import pytest

import blockpivot as bp
from blockpivot.models import Frame, Section
from support.frames import tall_plan

matplotlib.use("Agg")
SECTION = Section(1e3, 1, 1)


def within(surface, Np=1):
    return Section(1e3, 1, 1, Np, surface=surface)


def cantilever():
    frame = Frame()
    frame.node("A", 0, 0)
    frame.node("B", 2, 0)
    frame.node("twin", 2, 0)
    frame.support("twin", "pinned")
    frame.beam("AB", "A", "B", SECTION)
    frame.load("B", fy=-1)
    return frame


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda f: f.beam("m", "B", "twin", SECTION), "member 'm' has zero length"),
        (lambda f: f.beam("m", "A", "Z", SECTION), "member 'm': there is no node 'Z'"),
        (lambda f: f.beam("m", "A", "B", Section(1, -1)), "member 'm': EI must be positive"),
        (lambda f: f.beam("m", "A", "B", Section(1, 1, 1, hardening=-1)), "'m': hardening must"),
        (lambda f: f.beam("m", "A", "B", Section(1, 1, 1, surface="I")), "'m': unknown surface"),
        (lambda f: f.beam("m", "A", "B", within([(1, 8 / 9), (0.5, 1)])), "'m': .* on hogging"),
        (lambda f: f.beam("m", "A", "B", within([(0, -1)], Np=np.inf)), "no limit on sagging"),
        (lambda f: f.beam("m", "A", "B", within([(1, 1), (1, -1)])), "no limit on compression"),
        (lambda f: f.beam("m", "A", "B", within([(1, 1), (-1, -1)])), "compression with sagging"),
        (lambda f: f.beam("m", "A", "B", within([(1, 0), (-1, 0)])), "the surface is open"),
        (lambda f: f.beam("AB", "A", "B", SECTION), "member 'AB' is already defined"),
        (lambda f: f.bar("m", "A", "B", EA=np.nan), "member 'm': EA must be positive"),
        (lambda f: f.bar("m", "A", "B", 1, only="cable"), "member 'm': only must be"),
        (lambda f: f.node("C", 0, 0, 1), "node 'C': give z for all"),
        (lambda f: f.node("C", "0", 0), "node 'C': x must be a finite number"),
        (lambda f: f.support("A", "clamped"), "node 'A': 'clamped' is no direction"),
        (lambda f: f.spring("A", "y", -2), "node 'A': stiffness must be positive"),
        (lambda f: f.contact("A", "y", gap=-1), "node 'A': gap must be"),
        (lambda f: f.load("Z", fx=1), "there is no node 'Z'"),
        (lambda f: f.load("B", fz=1), "fz is for space trusses"),
        (lambda f: f.point_load("AB", 3, fy=1), "member 'AB': positions must rise"),
        (lambda f: f.distributed_load("BA", qy=1), "member 'BA': there is no such member"),
    ],
)
def test_a_bad_part_is_named_and_leaves_the_frame_as_it_was(mistake, words):
    frame = cantilever()
    frame.support("A", "fixed")
    with pytest.raises(ValueError, match=words):
        mistake(frame)
    assert bp.pushover(frame).load_factor == pytest.approx(0.5)


@pytest.mark.parametrize("analyse", [bp.pushover, bp.holonomic])
def test_a_mechanism_before_loading_names_a_node(analyse):
    frame = cantilever()
    frame.support("A", "pinned")
    with pytest.raises(ValueError, match=r"mechanism before it is loaded: node '[AB]'"):
        analyse(frame)
    frame.support("A", "rz")
    frame.node("stray", 5, 5)
    with pytest.raises(ValueError, match="node 'stray' can move"):
        analyse(frame)


def test_a_large_mechanism_is_not_hidden_by_rounding():
    plan = tall_plan(25, 8)
    plan.nodes = {name: point + np.sin(7.0 * point[::-1]) / 3 for name, point in plan.nodes.items()}
    plan.supports = {(0, 0): 2}
    with pytest.raises(ValueError, match="mechanism before it is loaded"):
        bp.pushover(plan.frame())


def test_bad_arguments_of_pushover():
    frame = cantilever()
    frame.support("A", "fixed")
    for arguments, words in [
        ({"targets": [np.inf, 0]}, "only the last"),
        ({"targets": "far"}, "targets must be"),
        ({"control": ("A", "x")}, "node 'A' is held"),
        ({"control": ("Z", "x")}, "no node 'Z'"),
        ({"steps": 10}, "unknown option 'steps'"),
    ]:
        with pytest.raises(ValueError, match=words):
            bp.pushover(frame, **arguments)


def test_table_and_pictures_show_every_event():
    frame = tall_plan(2, 1, spread=True).frame()
    frame.contact((2, 1), "y", gap=10)
    run = bp.pushover(frame)
    assert len(run.table((2, 0), "x").splitlines()) == len(run.events) + 1
    assert repr(run).startswith("collapse: A mechanism forms")
    moved, factors = run.plot_curve((2, 0), "x").lines[0].get_data()
    assert (moved[-1], factors[-1]) == pytest.approx((run.displacements[2, 0][0], run.load_factor))
    numbers = {text.get_text() for text in run.plot_shape().texts}
    assert numbers == {str(k) for k, e in enumerate(run.events, 1) if e.kind == "yield"}
    assert run.plot_moments().patches and run.mechanism.plot_shape().lines
    assert run.plot_contact().get_ylabel() == "contact force"
    matplotlib.pyplot.close("all")

"""Paths of QPs and LPs, and of LCPs with moving bounds, equal pointwise solves."""

import numpy as np
import pytest
from pytest import approx

import blockpivot as bp
from blockpivot.models import LCP, LP, QP
from support.generators import planted_program, random_program, small_problem

VECTORS = ("q", "lb", "ub", "row_lb", "row_ub")


def moved(data, rates, t):
    return data | {name: data[name] + t * rate for name, rate in rates.items()}


def check_program(seed, kind):
    rng = np.random.default_rng(seed)
    if kind == "degenerate":
        data = random_program(rng, curved=seed % 2)
    else:
        data = planted_program(rng, rng.integers(2, 12), rng.integers(1, 9), kind == "quadratic")[0]
    chosen = rng.choice(VECTORS, rng.integers(1, 4))
    rates = {name: rng.integers(-2, 3, len(data[name])) * 1.0 for name in chosen}
    stop = [4.0, -4.0, np.inf][seed % 3]
    path = bp.solution_path(QP(**data), stop=stop, **rates)
    assert path.status in ("optimal", "infeasible", "unbounded") and path.verify()
    if not len(path.breakpoints):
        assert bp.solve_qp(**data).status == path.status
        return
    for t in np.linspace(0, np.clip(path.end, -30, 30), 7)[1:-1]:
        point, now = path.at(t), moved(data, rates, t)
        assert point.objective == approx(bp.solve_qp(**now).objective, rel=1e-7, abs=1e-7)
        gradient = now["P"] @ point.x + now["q"]
        assert gradient == approx(
            point.row_duals @ now["A"] + point.bound_duals, abs=1e-7 * (1 + abs(gradient).max())
        )
        assert (now["lb"] <= point.x).all() and (point.x <= now["ub"]).all()
    if path.status == "optimal":
        assert path.end == stop
    else:
        beyond = bp.solve_qp(**moved(data, rates, path.end + np.sign(stop) * 1e-4))
        assert beyond.status == path.status


@pytest.mark.parametrize("seed", [*range(60), 144, 501, 507])  # the last have dust in a corner
@pytest.mark.parametrize("kind", ["quadratic", "linear", "degenerate"])
def test_programs(kind, seed):
    check_program(seed, kind)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("kind", ["definite", "unsymmetric"])
def test_lcps_with_moving_bounds(kind, seed):
    data, rng = (
        dict(zip(("M", *VECTORS), small_problem(seed, kind), strict=False)),
        np.random.default_rng(seed),
    )
    rates = {name: rng.integers(-1, 2, len(data["q"])) * 1.0 for name in VECTORS[:3]}
    path = bp.solution_path(LCP(**data), stop=5, **rates)
    assert path.verify()
    for t in np.linspace(0, path.end, 7)[1:-1]:
        expected = bp.solve_lcp(**moved(data, rates, t))
        assert path(t) == approx(expected.x, abs=1e-8)
        assert path.at(t).bound_duals == approx(expected.w, abs=1e-8)
    if path.status != "optimal":
        assert bp.solve_lcp(**moved(data, rates, path.end + 1e-6)).status == path.status


def test_an_lp_jumps_between_vertices():
    path = bp.solution_path(LP([1, 3], A=[[1, 1]], row_lb=1, row_ub=1, lb=0), c=[1, 0], stop=5)
    assert path.breakpoints == approx([0, 2, 2, 5])
    assert path.points.tolist() == [[1, 0], [1, 0], [0, 1], [0, 1]]
    assert path.at(1).row_duals == approx([2]) and len(path.plot().lines) == 2


def test_what_has_no_piecewise_linear_path_is_refused():
    problem = QP(np.eye(2), [0, 0])
    for keywords, words in (
        ({"q": 1, "P": np.eye(2)}, "P cannot move"),
        ({}, "at least one of q"),
        ({"q": 1, "irreversible": [0]}, "need an LCP"),
    ):
        with pytest.raises(ValueError, match=words):
            bp.solution_path(problem, **keywords)
    with pytest.raises(ValueError, match="convex"):
        bp.solution_path(QP(-np.eye(2), [0, 0], lb=0, ub=1), q=1)

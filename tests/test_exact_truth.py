"""The graders of the stress test are right themselves, and neither blind nor unfair."""

from dataclasses import dataclass

import numpy as np
import pytest

from support import awkward, exact
from support.generators import planted_program, random_program, small_problem
from support.stress import FALSE, RIGHT, has_solution, is_minimum, solves
from support.truth import true_status


@dataclass
class Claim:
    status: str
    x: np.ndarray | None = None
    objective: float | None = None

    def verify(self):
        return True


def rounded_truth(problem):
    truth = problem.truth
    x = None if truth.x is None else truth.x.astype(float)
    return Claim(truth.status, x, None if truth.value is None else float(truth.value))


@pytest.mark.parametrize("curved", [False, True])
def test_exact_programs_agree_with_highs(curved):
    statuses = set()
    for seed in range(60):
        data = random_program(np.random.default_rng(seed), curved)
        truth = exact.Program(**data).solve()
        statuses.add(truth.status)
        assert truth.status == true_status(**data)
        assert truth.x is None or is_minimum(data, truth.x.astype(float))
    assert statuses == {"optimal", "infeasible", "unbounded"}


@pytest.mark.parametrize("kind", ["definite", "monotone", "triangular"])
def test_exact_lcps_agree_with_enumeration(kind):
    for seed in range(40):
        data = small_problem(seed, kind, integer=True)
        x = exact.solve_lcp(*data).x
        assert not has_solution(*data) if x is None else solves(*data, x.astype(float))


def test_the_faces_of_a_convex_program_hold_its_planted_minimum():
    for seed in range(5):
        data, x = planted_program(np.random.default_rng(seed), 3, 2, curved=True)
        program = exact.Program(**data)
        best = min(program.stationary_points_of_faces(), key=program.value)
        assert best.astype(float) == pytest.approx(x)


def test_a_concave_program_ends_at_its_furthest_corner():
    program = exact.Program(-np.eye(2), [0, 0], lb=[-1, -3], ub=[2, 1])
    assert program.solve().x.tolist() == [2, -3]
    assert program.descent_on_tangent(exact.rational([-1, 1])) == 0
    assert program.descent_on_tangent(exact.rational([1, 1])) == 1


def test_the_last_bit_decides_semidefiniteness():
    assert exact.is_semidefinite([[1, 1], [1, 1]])
    assert not exact.is_semidefinite([[1, 1], [1, np.nextafter(1, 0)]])


@pytest.mark.parametrize("name", awkward.FAMILIES)
def test_the_truth_rounded_to_doubles_is_right(name):
    for seed in range(5):
        problem = awkward.case(name, seed)
        claim = rounded_truth(problem)
        if claim.x is not None:
            claim.x = np.clip(claim.x, problem.data["lb"], problem.data["ub"])
        assert problem.grade(claim) == RIGHT
        other = "unbounded" if claim.status == "infeasible" else "infeasible"
        assert problem.grade(Claim(other)) == FALSE


@pytest.mark.parametrize("penalised", [awkward.with_square, awkward.with_slack])
@pytest.mark.parametrize("origin", [0, 1e5])
def test_no_penalty_or_origin_hides_a_thousandth_of_the_costs(penalised, origin):
    data = {"c": np.array([1.0, 2]), "lb": np.zeros(2), "ub": np.full(2, 1000.0)}
    plain = awkward.Case("lp", data, slopes=data["c"])
    problem = penalised(plain, np.ones((1, 2)), np.array([1500.0]), 1e8)
    n = len(problem.data["lb"])
    problem = awkward.moved(problem, np.array([origin, origin, 0])[:n])
    claim = rounded_truth(problem)
    assert problem.grade(claim) == RIGHT
    claim.x[:2] += [-2, 2]
    assert problem.fault(claim).startswith("value")

"""A slice of `benchmarks/stress.py`: models whose terms are far larger than their costs."""

import pytest

from support import awkward
from support.stress import RIGHT, UNDECIDED

SEEDS = range(20)


@pytest.mark.parametrize("name", awkward.FAMILIES)
def test_no_answer_is_false_and_hardly_any_undecided(name):
    grades = [awkward.FAMILIES[name](seed) for seed in SEEDS]
    assert [seed for seed in SEEDS if grades[seed] not in (RIGHT, UNDECIDED)] == []
    undecided = [awkward.case(name, seed).solve() for seed in SEEDS if grades[seed] == UNDECIDED]
    # A slope between rounding and 1e-13 of its terms is reported as just that.
    assert sum("may be no solution" not in result.message for result in undecided) <= 1


@pytest.mark.parametrize(
    ("name", "seed", "trap"),
    [
        ("soft demand", 485, "pivots on a step end at a worse vertex"),
        ("soft equations", 1920, "a huge dual prices a slight miss"),
        ("nearly dependent", 864, "a slight miss buys a lower value"),
        ("nearly dependent", 1624, "a step misses the row that the point met"),
        ("infeasible", 2486, "a ray starts from a nearly feasible point"),
        ("unbounded", 425, "huge duals hide the slope of a variable near zero"),
        ("unbounded", 734, "the ray is found from a point that misses a row"),
        ("unbounded", 2428, "the ray is faint, and off in its last bit"),
        ("LCP infeasible", 31, "pivots end far along the ray, and the step comes back"),
        ("LCP infeasible", 69, "a true slope is cancelled by the rounding of a far point"),
    ],
)
def test_rare_traps_give_no_false_status(name, seed, trap):
    assert awkward.FAMILIES[name](seed) in (RIGHT, UNDECIDED)


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        pytest.param("nearly dependent", 1561, id="a value that is owed to a missed row"),
        pytest.param("unbounded", 2173, id="a slight ray beside huge costs of held variables"),
    ],
)
def test_a_point_that_refinement_cannot_confirm_is_no_success(name, seed):
    assert awkward.FAMILIES[name](seed) in (RIGHT, UNDECIDED)

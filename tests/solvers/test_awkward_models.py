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

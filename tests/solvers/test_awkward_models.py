"""A slice of `benchmarks/stress.py`: models whose terms are far larger than their costs."""

import pytest

from support import awkward
from support.stress import RIGHT, UNDECIDED

SEEDS = range(20)


@pytest.mark.parametrize("name", awkward.FAMILIES)
def test_no_answer_is_false_and_hardly_any_undecided(name):
    grades = [awkward.FAMILIES[name](seed) for seed in SEEDS]
    assert [seed for seed in SEEDS if grades[seed] not in (RIGHT, UNDECIDED)] == []
    assert grades.count(UNDECIDED) <= 1

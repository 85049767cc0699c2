"""What users pickled with a release opens, whole, in this one."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import blockpivot as bp
from support.stored import specimens

STORED = Path(__file__).parent / "data" / "version-1.pickle"
PROBLEMS, RESULTS = specimens()


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(STORED.read_bytes())


def assert_same_answer(old, new):
    assert old.status == new.status
    assert old.objective == pytest.approx(new.objective)
    for name in ("x", "row_duals", "bound_duals", "certificate"):
        if getattr(new, name) is None:
            assert getattr(old, name) is None
        else:
            np.testing.assert_allclose(getattr(old, name), getattr(new, name), atol=1e-12)


@pytest.mark.parametrize("name", sorted(RESULTS.keys() - {"stopped"}))
def test_a_stored_problem_solves_and_its_stored_result_verifies(stored, name):
    problem, result = stored[0][name], stored[1][name]
    assert type(problem) is type(PROBLEMS[name])
    assert_same_answer(result, bp.solve(problem))
    assert result.verify()
    assert result.message in repr(result)


def test_a_stored_result_is_a_warm_start(stored):
    stopped = stored[1]["stopped"]
    assert stopped.status == "iteration_limit" and not stopped.verify()
    assert_same_answer(bp.solve(PROBLEMS["qp"], warm_start=stopped), stored[1]["qp"])


def test_a_stored_frame_collapses_and_can_be_built_on(stored):
    frame, section = stored[0]["frame"], stored[0]["section"]
    propped_cantilever = (6 + 4 * np.sqrt(2)) * section.Mp / (10 * 4**2)
    assert bp.pushover(frame).load_factor == pytest.approx(propped_cantilever)
    frame.distributed_load("AB", qy=-10)
    assert bp.pushover(frame).load_factor == pytest.approx(propped_cantilever / 2)

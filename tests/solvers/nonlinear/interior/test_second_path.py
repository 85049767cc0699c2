"""A small nonconvex program keeps the lower end of two runs."""

from itertools import combinations

import numpy as np
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint

import blockpivot as bp
from blockpivot.solvers.nonlinear.interior import second_path

# Problem 44 of Hock and Schittkowski (1981), a bilinear objective with minima at several vertices.
H = np.array([[0, 0, -1, 1], [0, 0, 1, -1], [-1, 1, 0, 0], [1, -1, 0, 0.0]])
SLOPE = np.array([1, -1, -1, 0.0])
A = np.kron(np.eye(2), [[1, 2], [4, 1], [3, 4]])
A[3:, 2:] = [[2, 1], [1, 2], [1, 1]]
B = np.array([8, 12, 12, 8, 8, 5.0])


def bilinear(x):
    return x @ (H @ x / 2 + SLOPE)


def solve(**options):
    limits = {"bounds": Bounds(0, np.inf), "constraints": LinearConstraint(A, -np.inf, B)}
    derivatives = {"jac": lambda x: H @ x + SLOPE, "hess": lambda x: H}
    return bp.minimize(bilinear, np.zeros(4), **derivatives, **limits, **options)


def test_the_lower_end_is_kept():
    rows, limits = np.vstack([A, -np.eye(4)]), np.append(B, np.zeros(4))
    bases = [list(each) for each in combinations(range(10), 4)]
    points = [np.linalg.lstsq(rows[basis], limits[basis])[0] for basis in bases]
    least = min(bilinear(x) for x in points if (rows @ x <= limits + 1e-9).all())
    result = solve()
    assert result.objective == approx(least) and result.verify()


def test_a_user_who_counts_the_steps_gets_one_run():
    counted = solve(max_iter=1000)
    assert counted.success and counted.iterations < solve().iterations


def test_a_convex_program_gets_one_run(monkeypatch):
    monkeypatch.setattr(second_path, "BarrierMethod", None)
    result = bp.minimize(
        lambda x: np.exp(x).sum(), [1.0, 2.0], jac=np.exp, hess=lambda x: np.diag(np.exp(x)),
        bounds=Bounds(0, np.inf),
    )  # fmt: skip
    assert result.success and result.x.tolist() == [0, 0]

import copy

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import blockpivot as bp
from support.generators import grid_laplacian

M = np.array([[4.0, 1, 0], [1, 4, 1], [0, 1, 4]])
Q = np.array([-1.0, -8, -3])
X = [0, 29 / 15, 4 / 15]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unsorted_with_duplicates():
    data, columns = [1.0, 3, 1, 1, 4, 1, 4, 1], [1, 0, 0, 2, 1, 0, 2, 1]
    return sp.csr_array((data, np.array(columns, np.int64), np.array([0, 3, 6, 8], np.int64)))


FORMS = [
    M.tolist(),
    M.astype(int),
    M.astype(np.float32),
    M.astype(">f8"),
    np.asfortranarray(M),
    np.repeat(M, 2, axis=1)[:, ::2],
    read_only(M),
    pd.DataFrame(M),
    pd.DataFrame(M.astype(int)).astype("Int64"),
    sp.csr_matrix(M).todense(),
    unsorted_with_duplicates(),
    sp.csc_matrix(M.astype(np.int8)),
    *(sp.coo_array(M).asformat(name) for name in ("coo", "csr", "lil", "dok", "dia", "bsr")),
]


@pytest.mark.parametrize("solve", [bp.solve_lcp, bp.solve_qp])
@pytest.mark.parametrize("matrix", FORMS, ids=lambda form: type(form).__name__)
def test_every_form_of_matrix_gives_the_same_answer_and_is_left_alone(matrix, solve):
    before = copy.deepcopy(matrix)
    assert solve(matrix, Q, lb=0).x == pytest.approx(X)
    for part in ("data", "indices") if getattr(matrix, "format", "") == "csr" else ():
        assert np.array_equal(getattr(matrix, part), getattr(before, part))
    assert (
        sp.csr_array(np.array(M)) != (matrix if sp.issparse(matrix) else np.array(matrix, float))
    ).sum() == 0


@pytest.mark.parametrize(
    "q",
    [
        list(Q),
        Q[:, None],
        Q.astype(int),
        np.repeat(Q, 2)[::2],
        read_only(Q),
        pd.Series(Q, index=[*"cab"]),
        pd.DataFrame(Q),
    ],
)
@pytest.mark.parametrize(
    "ub", [None, 1e20, np.inf, [None, 9, 1e30], np.full((3, 1), 9), pd.Series([9, 9, 9])]
)
def test_every_form_of_vector(q, ub):
    assert bp.solve_lcp(M, q, lb=np.int64(0), ub=ub).x == pytest.approx(X)


@pytest.mark.parametrize("matrix", FORMS, ids=lambda form: type(form).__name__)
def test_every_form_serves_as_rows_as_a_design_and_in_a_re_solve(matrix):
    assert bp.solve_lp([1, 1, 1], A=matrix, row_lb=[5, 6, 5]).x == pytest.approx([1, 1, 1])
    assert bp.least_squares(matrix, [5, 6, 5], lb=0).x == pytest.approx([1, 1, 1])
    solver = bp.Solver(bp.models.LCP(np.eye(3), Q))
    solver.solve()
    solver.update(M=matrix)
    assert solver.solve().x == pytest.approx(X)


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_empty_rows(storage):
    rows = {"A": storage([[0.0, 0, 0], [0, 0, 0]]), "row_ub": [0, 1e20]}
    assert bp.solve_qp(M, Q, lb=0, **rows).x == pytest.approx(X)
    assert bp.solve_qp(M, Q, A=storage(np.zeros((0, 3))), lb=0).x == pytest.approx(X)
    impossible = bp.solve_lp(Q, **rows, row_lb=[0, 1])
    assert (
        impossible.status == "infeasible" and impossible.verify() and "row 1" in impossible.message
    )


def test_vectors_are_left_alone():
    given = {"lb": np.array([0, -1e20, 0]), "ub": np.full(3, 1e25), "warm_start": -np.ones(3)}
    before = copy.deepcopy(given)
    result = bp.solve_lcp(M, Q, **given)
    assert all(np.array_equal(given[name], before[name]) for name in given)
    assert not any(np.shares_memory(result.x, array) for array in given.values())


def test_a_huge_bound_is_no_bound():
    assert bp.solve_qp([[0]], [-1], ub=1e20).status == "unbounded"


@pytest.mark.parametrize("storage", [np.zeros, sp.csr_array])
def test_empty_problems(storage):
    assert bp.solve_lcp(storage((0, 0)), np.zeros(0)).status == "optimal"
    assert bp.solve_qp(storage((0, 0)), []).objective == 0
    assert bp.least_squares(storage((2, 0)), [3, 4]).objective == 12.5
    assert bp.least_squares(storage((0, 2)), [], lb=1).x.tolist() == [1, 1]


def with_entry(array, index, value):
    array = array.astype(type(value))
    array[index] = value
    return array


def corrupt():
    matrix = sp.csc_array(M)
    matrix.indices[2] = 7
    return matrix


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"M": with_entry(M, (1, 2), np.nan)}, r"M\[1, 2\] is nan"),
        ({"M": sp.csc_array(with_entry(M, (2, 1), np.inf))}, r"M\[2, 1\] is inf"),
        ({"M": M[:2]}, "M must be square"),
        ({"M": Q}, "M must be a matrix"),
        ({"M": M * 1j}, "M must hold real numbers"),
        ({"M": sp.csr_array(M * 1j)}, "M must hold real numbers"),
        ({"M": [[1, 2], [3]]}, "M must be a regular array"),
        ({"M": corrupt()}, "M is a corrupt sparse matrix"),
        ({"M": None}, "M must be a matrix"),
        ({"q": Q[:2]}, "q must have 3 entries"),
        ({"q": pd.Series([1, None, 3], dtype="Int64")}, r"q(\[1\] is nan| must be a regular)"),
        ({"q": with_entry(Q, 1, np.nan)}, r"q\[1\] is nan"),
        ({"q": ["a", "b", "c"]}, "q must hold real numbers"),
        ({"q": np.ma.masked_less(Q, -5)}, "q has masked entries"),
        ({"lb": np.nan}, r"lb\[0\] is nan"),
        ({"lb": np.inf}, r"lb\[0\] is inf"),
        ({"ub": np.array([1, -np.inf, 1])}, r"ub\[1\] is -inf"),
        ({"ub": [1, 2]}, "ub must have 3 entries"),
        ({"warm_start": [1, 2]}, "warm_start must have 3 entries"),
        ({"warm_start": [1, 2, np.nan]}, r"warm_start\[2\] is nan"),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        bp.solve_lcp(**({"M": M, "q": Q} | change))


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
@pytest.mark.parametrize("triangle", [np.triu, np.tril])
def test_one_triangle_of_p_is_refused(triangle, storage):
    with pytest.raises(ValueError, match=r"P must be symmetric.*both triangles"):
        bp.solve_qp(storage(triangle(M)), Q)


def test_rounding_asymmetry_is_accepted():
    assert bp.solve_qp(with_entry(M, (0, 1), 1 + 1e-10), Q, lb=0).x == pytest.approx(X)


@pytest.mark.parametrize("dust", [0.0, 1e-17])
def test_a_stored_entry_without_a_mirror_image(dust):
    grid = grid_laplacian(30, 30).tocoo()
    where = (np.append(grid.row, 0), np.append(grid.col, 500))
    lopsided = sp.coo_array((np.append(grid.data, dust), where))
    x = np.random.default_rng(0).normal(size=900)
    assert bp.solve_qp(lopsided, -grid @ x).x == pytest.approx(x)


def test_bad_rows_are_named():
    with pytest.raises(ValueError, match="A must have 3 columns"):
        bp.solve_qp(M, Q, A=np.ones((1, 2)), row_ub=1)
    with pytest.raises(ValueError, match=r"row_ub\[0\] is nan"):
        bp.solve_lp(Q, A=np.ones((1, 3)), row_ub=np.nan)
    with pytest.raises(ValueError, match="c must have 3 entries"):
        bp.solve_lp(M)
    with pytest.raises(ValueError, match="A is not given"):
        bp.solve_qp(M, Q, row_ub=1)


def test_least_squares_shapes():
    with pytest.raises(ValueError, match="d must have 3 entries"):
        bp.least_squares(M, [1, 2])
    with pytest.raises(ValueError, match="d must have 3 rows"):
        bp.least_squares(M, np.ones((2, 3)))


def test_crossed_bounds_are_infeasible_and_named():
    for solve in (bp.solve_lcp, bp.solve_qp, bp.least_squares):
        result = solve(M, Q, lb=np.array([0.0, 2, 0]), ub=1)
        assert result.status == "infeasible" and result.verify() and "lb[1] = 2" in result.message


def test_a_replaced_array_is_caught():
    problem = bp.models.LCP(M, Q)
    problem.q = Q[:2]
    with pytest.raises(ValueError, match="build a new problem"):
        bp.solve(problem)

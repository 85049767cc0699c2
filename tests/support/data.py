"""Public test sets, read from a folder beside the checkout. Tests skip where it is absent."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
_ABSENT = "the public test data in ../shared/data is absent"


def _references(folder, keep):
    """Return rows of reference.csv as pytest parameters, or a single skipped one."""
    path = DATA / folder / "reference.csv"
    if not path.exists():
        return [pytest.param(None, marks=pytest.mark.skip(reason=_ABSENT))]
    with path.open() as file:
        return [pytest.param(row, id=row["name"]) for row in csv.DictReader(file) if keep(row)]


def lcp_problems(keep=lambda row: True):
    return _references("lcp", keep)


def matrices(keep=lambda row: True):
    return _references("matrices", keep)


def _existing(path):
    if not path.exists():
        pytest.skip(_ABSENT)
    return path


def load_lcp(name):
    """Return M, q, lb and ub of a problem from the Siconos collection."""
    with np.load(_existing(DATA / "lcp" / f"{name}.npz")) as file:
        M = sp.csc_array((file["data"], file["indices"], file["indptr"]), tuple(file["shape"]))
        q = file["q"]
        lb = np.where(np.arange(len(q)) < file["n_free"], -np.inf, 0.0)
    return M, q, lb, np.full(len(q), np.inf)


def load_matrix(name):
    return sp.csr_array(scipy.io.mmread(_existing(DATA / "matrices" / f"{name}.mtx.gz")))


def quadratic_programs(keep=lambda row: True):
    return _references("maros_meszaros", keep)


def load_qp(name):
    """Return the arguments of solve_qp for a Maros-Meszaros problem, and its constant term."""
    file = scipy.io.loadmat(_existing(DATA / "maros_meszaros" / f"{name}.mat"))
    q, lower, upper = (file[key].astype(float).ravel() for key in "qlu")
    lower[lower < -9e19], upper[upper > 9e19] = -np.inf, np.inf
    m = len(lower) - len(q)
    arguments = {
        "P": sp.csr_array(file["P"].astype(float)),
        "q": q,
        "A": sp.csr_array(file["A"].astype(float))[:m],
        "row_lb": lower[:m],
        "row_ub": upper[:m],
        "lb": lower[m:],
        "ub": upper[m:],
    }
    return arguments, float(file["r"].item())


def linear_programs(keep=lambda row: True):
    return _references("netlib", keep)

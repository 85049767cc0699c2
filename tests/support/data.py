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

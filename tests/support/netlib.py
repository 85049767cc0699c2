"""The Netlib LPs, read with HiGHS's MPS reader."""

import gzip
import tempfile
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse as sp

from support.data import DATA, _existing


def load_lp(name):
    """Return the arguments of solve_lp, and the objective's constant."""
    folder = _existing(DATA / "netlib")
    (packed,) = folder.glob(f"*/{name}.mps.gz")
    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "problem.mps"
        path.write_bytes(gzip.decompress(packed.read_bytes()))
        reader.readModel(str(path))
    lp = reader.getLp()
    columns = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    arguments = {
        "c": np.array(lp.col_cost_),
        "A": sp.csc_array(columns, shape=(lp.num_row_, lp.num_col_)).tocsr(),
        "row_lb": np.array(lp.row_lower_),
        "row_ub": np.array(lp.row_upper_),
        "lb": np.array(lp.col_lower_),
        "ub": np.array(lp.col_upper_),
    }
    return arguments, lp.offset_

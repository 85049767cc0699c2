"""Time our sparse LDL' against CHOLMOD (inside CVXOPT) on 2-D and 3-D grids, on one thread.

Run `python benchmarks/factorization.py`. The numeric phase is compared with both on our order.
The whole factorization, analysis included, is compared with each on its own order.
"""

import time

import numpy as np
import scipy.sparse as sp
from cvxopt import cholmod, matrix, spmatrix
from threadpoolctl import threadpool_limits

from blockpivot.models.inputs import as_matrix
from blockpivot.solvers.linalg.ordering import elimination_tree
from blockpivot.solvers.linalg.supernodal import SupernodalLDL
from blockpivot.solvers.linalg.symbolic import Structure

GRIDS = [(100, 100), (316, 316), (1000, 1000), (22, 22, 22), (32, 32, 32), (46, 46, 46)]
REPEATS = 3


def laplacian(sides):
    total = sp.csr_array((1, 1))
    for side in sides:
        line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        total = sp.kronsum(total, line)
    return as_matrix("M", total)


def ours(M):
    """Return the seconds of analysis and of the numeric phase, and a solver."""
    start = time.perf_counter()
    structure = Structure(elimination_tree(M))
    analysed = time.perf_counter()
    block = SupernodalLDL(M, structure)
    block.factor(np.ones(M.shape[0], bool))
    return analysed - start, time.perf_counter() - analysed, block


def theirs(lower, order=None):
    cholmod.options["nmethods"] = 0 if order is None else 1
    start = time.perf_counter()
    factor = cholmod.symbolic(lower) if order is None else cholmod.symbolic(lower, p=order)
    analysed = time.perf_counter()
    cholmod.numeric(lower, factor)
    return analysed - start, time.perf_counter() - analysed


def compare(sides):
    M = laplacian(sides)
    triangle = sp.tril(M).tocoo()
    lower = spmatrix(triangle.data, triangle.row.astype(int), triangle.col.astype(int))
    our_times, same_order, own_order = [], [], []
    for _ in range(REPEATS):
        analysis, numeric, block = ours(M)
        our_times.append((analysis, numeric))
        order = matrix(block.structure.tree.permutation().astype(int))
        same_order.append(theirs(lower, order)[1])
        own_order.append(sum(theirs(lower)))
    x = np.random.default_rng(0).normal(size=M.shape[0])
    error = abs(block.apply_inverse(M @ x) - x).max()
    numeric, whole = min(t[1] for t in our_times), min(map(sum, our_times))
    print(
        f"| {' x '.join(map(str, sides))} | {block.structure.tree.entries:.2g} "
        f"| {numeric:.3g} | {min(same_order):.3g} | {numeric / min(same_order):.2f} "
        f"| {whole:.3g} | {min(own_order):.3g} | {whole / min(own_order):.2f} | {error:.0e} |",
        flush=True,
    )


if __name__ == "__main__":
    print(
        "| Grid | Entries of L | Numeric, s | CHOLMOD | Ratio | Whole, s | CHOLMOD | Ratio | Error |"
    )
    print("|---" * 9 + "|")
    with threadpool_limits(1):
        for sides in GRIDS:
            compare(sides)

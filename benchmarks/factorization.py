"""Time our sparse LDL' against CHOLMOD (inside CVXOPT) on 2-D and 3-D grids, on one thread.

Run `python benchmarks/factorization.py`. The numeric phase is compared with both on our order.
The whole factorization, analysis included, is compared with each on its own order. It also reports
the peak memory of a process that solves an obstacle problem of a million variables.
"""

import resource
import time

import numpy as np
import scipy.sparse as sp
from bounded_problems import obstacle
from cvxopt import cholmod, matrix, spmatrix
from harness import header
from threadpoolctl import threadpool_limits

import blockpivot as bp
from blockpivot.models.inputs import as_matrix
from blockpivot.solvers.linalg.ordering import elimination_tree
from blockpivot.solvers.linalg.supernodal import SupernodalLDL
from blockpivot.solvers.linalg.symbolic import Structure
from support.generators import grid_laplacian

GRIDS = [(100, 100), (316, 316), (1000, 1000), (22, 22, 22), (32, 32, 32), (46, 46, 46)]
REPEATS = 3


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
    M = as_matrix("M", grid_laplacian(*sides))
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


def large_obstacle():
    problem = obstacle(1000, 2)
    result = bp.solve_lcp(problem.M, problem.q, lb=problem.lb)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB
    print(
        f"Obstacle of 10^6 variables: {result.status}, {result.solve_time:.3g} s, {peak:.2g} GB\n"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        large_obstacle()  # first, so that the peak is its own
        peer = "CHOLMOD", "Ratio"
        header("Grid", "Entries of L", "Numeric, s", *peer, "Whole, s", *peer, "Error")
        for sides in GRIDS:
            compare(sides)

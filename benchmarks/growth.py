"""Compare how time and memory grow at ten times the size with how the factor grows.

    python benchmarks/growth.py [words of a problem's name]

Memory is the growth of the process's peak during the solve, on Linux. Building a model is not
counted, but CVXPY's compilation is. The factor is that of the problem's whole matrix.
"""

import multiprocessing
import re
import sys
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from bounded_problems import obstacle
from harness import duration, header, row
from nonlinear_models import control, pendulum
from pyomo.mpec import Complementarity, complements
from threadpoolctl import threadpool_limits

import blockpivot as bp
import blockpivot.bridges.cvxpy
import blockpivot.bridges.pyomo
from blockpivot.solvers.linalg.ordering import elimination_tree, symmetric_pattern


def membrane(n):
    return obstacle(round(n**0.5), 2)


def from_arrays(n):
    p = membrane(n)
    return p.M, lambda: bp.solve_lcp(p.M, p.q, lb=p.lb).status


def smoothing(n):
    """The nearest signal whose slope is limited."""
    signal = np.cumsum(np.random.default_rng(0).normal(size=n))
    return signal, sp.csr_array(sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1))


def with_rows(n):
    signal, A = smoothing(n)
    conditions = sp.block_array([[sp.eye_array(n), A.T], [A, None]], format="csr")
    return (
        conditions,
        lambda: bp.solve_qp(sp.eye_array(n), -signal, A=A, row_lb=-0.5, row_ub=0.5).status,
    )


def in_cvxpy(n):
    p = membrane(n)
    x = cp.Variable(len(p.q))
    problem = cp.Problem(
        cp.Minimize(cp.quad_form(x, p.M, assume_PSD=True) / 2 + p.q @ x), [x >= p.lb]
    )
    return p.M, lambda: (problem.solve(solver="BLOCKPIVOT"), problem.status)[1]


def in_pyomo(n):
    p, m = membrane(n), pyo.ConcreteModel()
    m.x, M = pyo.Var(range(len(p.q))), p.M

    def pair(m, i):
        entries = slice(M.indptr[i], M.indptr[i + 1])
        terms = zip(M.data[entries].tolist(), M.indices[entries].tolist(), strict=True)
        return complements(m.x[i] >= p.lb[i], sum(a * m.x[j] for a, j in terms) >= -p.q[i])

    m.pairs = Complementarity(range(len(p.q)), rule=pair)
    return M, lambda: pyo.SolverFactory("blockpivot").solve(m).solver.termination_condition


def nonlinear_control(n):
    """The Newton equations couple each step's three variables and two rows to the last step's."""
    steps = n // 3
    m, chain = control(pendulum, steps), sp.eye_array(steps) + sp.eye_array(steps, k=-1)
    own, none = sp.eye_array(steps), sp.csr_array((steps, steps))
    A = sp.block_array([[chain, own, none], [own, chain, own]])
    equations = sp.block_array([[sp.eye_array(3 * steps), A.T], [A, None]], format="csr")
    return equations, lambda: pyo.SolverFactory("blockpivot").solve(m).solver.termination_condition


def resident(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1e3


def measure(build, n):
    build(100)[1]()
    matrix, solve = build(n)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = resident("VmRSS"), time.perf_counter()
    assert solve() in ("optimal", "locallyOptimal")
    seconds, memory = time.perf_counter() - start, resident("VmHWM") - before
    tree = elimination_tree(symmetric_pattern(matrix))
    return seconds, tree.flops, memory, tree.entries


PROBLEMS = (
    ("Obstacle, arrays", from_arrays, 100_000),
    ("Limited slopes, arrays", with_rows, 50_000),
    ("Obstacle, CVXPY", in_cvxpy, 40_000),
    ("Obstacle, Pyomo", in_pyomo, 20_000),
    ("Nonlinear control, Pyomo", nonlinear_control, 10_000),
)


def main():
    header(
        "Problem",
        "Variables",
        "Time",
        "Memory",
        "Time grows",
        "Flops grow",
        "Memory grows",
        "Entries grow",
    )
    for name, build, n in PROBLEMS:
        if not all(word in name for word in sys.argv[1:]):
            continue
        with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
            small, large = np.array([pool.apply(measure, (build, size)) for size in (n, 10 * n)])
        growth = (f"{ratio:.3g}" for ratio in large / small)
        row(name, f"{10 * n:,}", duration(large[0]), f"{large[2] / 1e9:.2g} GB", *growth)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

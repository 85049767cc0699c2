"""Race `solve_lcp` against six peers on bounded problems, with one thread each.

    python benchmarks/race.py [name filter] [--limit 20] [--plot race.png]

Each cell holds the best time, set-up included, and the residual of the point returned. A peer
counts if that residual is at most 1e-4, whatever status it reports. A peer is stopped once it has
taken twice as long as the fastest so far. If none counts, the ratio is taken to the first that
ended or was stopped, and is a lower bound. `solve_qp` solves the same problem and also proves it
convex, which the peers assume. "Floors" is our time in units of one numerical factorization of the
final free block, by our own back end. Below 1, sweeps solved the problem without it.
"""

import argparse
from collections import defaultdict
from functools import partial

import numpy as np
import peers
import scipy.sparse as sp
from bounded_problems import catalogue
from harness import best_time, duration, geometric_mean, header, row, timed_in_child
from quantecon.optimize import lcp_lemke
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

import blockpivot as bp
from blockpivot.models.inputs import as_matrix
from blockpivot.models.system import BoxSystem
from blockpivot.solvers.linalg.backends import free_block

ACCURATE = 1e-4
APART = ("order 20", "bands")  # left out of the overall mean
LARGEST_DENSE = 2000


def residual(problem, x):
    """Return |x - clip(x - w)| in units that make the diagonal 1, relative to x and q."""
    diagonal = problem.M.diagonal()
    step = x - np.clip(x - (problem.M @ x + problem.q) / diagonal, problem.lb, problem.ub)
    unit = np.sqrt(diagonal)
    return abs(unit * step).max() / max(abs(unit * x).max(), abs(problem.q / unit).max())


def as_qp(problem):
    """An unsymmetric LCP becomes min x'(Mx + q) over x >= 0, Mx + q >= 0."""
    M, q, n = problem.M, problem.q, len(problem.q)
    qp = {"q": q, "lb": np.full(n, problem.lb), "ub": np.full(n, problem.ub)}
    if problem.symmetric:
        return qp | {"P": M, "A": sp.csr_array((0, n)), "row_lb": q[:0], "row_ub": q[:0]}
    return qp | {"P": M + M.T, "A": M, "row_lb": -q, "row_ub": np.full(n, np.inf)}


def with_lemke(problem):
    M, q = problem.M.toarray() if sp.issparse(problem.M) else problem.M, problem.q
    return lambda: lcp_lemke(M, q)


def with_nnls(problem):
    if problem.design:
        C, d = problem.design
    else:
        C = cholesky(problem.M.toarray())
        d = -solve_triangular(C, problem.q, trans="T")
    return lambda: nnls(C, d, maxiter=50 * len(d))


def ours(solve, problem):
    M, q, lb, ub = problem.M, problem.q, problem.lb, problem.ub
    if solve is bp.solve_lcp and np.isscalar(lb):
        return lambda: solve(M, q)
    return lambda: solve(M, q, lb=lb, ub=ub)


def floor(problem, x):
    free = np.flatnonzero((x > problem.lb) & (x < problem.ub))
    unused, every = np.zeros(len(free)), np.ones(len(free), dtype=bool)
    system = BoxSystem(as_matrix("M", problem.M[free][:, free]), unused, unused, unused)
    block = free_block(system, problem.symmetric)
    return best_time(lambda: (block.reload(), block.factor(every))).seconds


def draw(families, picture):
    from matplotlib import pyplot

    ax = pyplot.figure(figsize=(7, 3.4), layout="constrained").add_subplot()
    for place, entries in enumerate(families.values()):
        ax.plot([ratios[0] for ratios in entries], [place] * len(entries), "o", alpha=0.6)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="the fastest peer's time over that of solve_lcp")
    ax.set_yticks(range(len(families)), list(families))
    ax.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    ax.figure.savefig(picture, dpi=100)


def rivals(problem, limit):
    """Return each peer that applies, those likely to be fastest first."""
    qp = as_qp(problem)
    general = {"PIQP": peers.piqp, "OSQP": peers.osqp, "Clarabel": peers.clarabel}
    found = {name: partial(peer, qp, limit) for name, peer in general.items()}
    if len(problem.q) <= LARGEST_DENSE:
        dense = {"DAQP": partial(peers.daqp, qp, limit), "Lemke": partial(with_lemke, problem)}
        dense |= {"nnls": partial(with_nnls, problem)} if problem.symmetric else {}
        return found | dense if sp.issparse(problem.M) else dense | found
    return found


def race(problem, limit):
    """Return a cell for each solver, and the ratios of the fastest peer to our two calls."""
    cells, mine = {}, []
    for solve in (bp.solve_lcp, bp.solve_qp)[: 1 + problem.symmetric]:
        timing = timed_in_child(partial(ours, solve, problem), limit)
        assert timing.answer.status == "optimal"
        mine.append(timing.seconds)
        cells[solve.__name__] = (
            f"{duration(timing.seconds)}, {residual(problem, timing.answer.x):.0e}"
        )
    cells["Floors"] = f"{mine[0] / floor(problem, timing.answer.x):.2g}"
    fastest = first_end = np.inf
    for name, prepare in rivals(problem, limit).items():
        timing = timed_in_child(prepare, min(limit, max(1.0, 2 * fastest)))
        first_end = min(first_end, timing.seconds)
        if timing.answer is None:
            cells[name] = f"> {duration(timing.seconds)}"
            continue
        error = residual(problem, timing.answer[0])
        cells[name] = f"{duration(timing.seconds)}, {error:.0e}"
        if error <= ACCURATE:
            fastest = min(fastest, timing.seconds)
    return (
        cells,
        [(first_end if fastest == np.inf else fastest) / t for t in mine],
        fastest == np.inf,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("filter", nargs="?", default="")
    parser.add_argument("--limit", type=float, default=20.0)
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    lcp_lemke(np.eye(2), -np.ones(2))  # compiled here, once, and not in a timed call
    columns = [
        "solve_lcp",
        "solve_qp",
        "PIQP",
        "Clarabel",
        "OSQP",
        "DAQP",
        "nnls",
        "Lemke",
        "Floors",
    ]
    header("Problem", "Order", *columns, "Ratio")
    families = defaultdict(list)
    for family, name, build in catalogue():
        if arguments.filter in name:
            problem = build()
            cells, ratios, at_least = race(problem, arguments.limit)
            families[family].append(ratios)
            shown = f"{'> ' * at_least}{ratios[0]:.3g}"
            row(name, len(problem.q), *(cells.get(column, "") for column in columns), shown)

    if arguments.plot:
        draw(families, arguments.plot)
    larger = [ratios for family in families if family not in APART for ratios in families[family]]
    print()
    header("Family", "Problems", "solve_lcp: mean", "least", "solve_qp: mean", "least")
    for family, entries in [*families.items(), ("all but order 20 and bands", larger)]:
        calls = ([ratios[k] for ratios in entries if len(ratios) > k] for k in range(2))
        cells = [(f"{geometric_mean(c):.3g}", f"{min(c):.3g}") if c else ("", "") for c in calls]
        row(family, len(entries), *cells[0], *cells[1])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

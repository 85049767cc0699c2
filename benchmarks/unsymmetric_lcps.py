"""Race `auto` against our own methods on copositive LCPs, and against projected Jacobi on meshes.

    python benchmarks/unsymmetric_lcps.py [--parts copositive meshes] [--seeds 3] [--limit 1]

Times are CPU times, added up over the seeds. A method that fails counts as the best for no problem,
and "Best" adds up the quickest success on each.
"""

import argparse
import time
from functools import partial

import numpy as np
import scipy.sparse as sp
from harness import duration, header, row
from threadpoolctl import threadpool_limits

import blockpivot as bp
from support import copositive

METHODS = ("lemke", "block_pivoting", "semismooth_newton")
FAMILIES = {
    "Bimatrix game, 20 by 20": partial(copositive.bimatrix_game, strategies=20),
    "Bimatrix game, 100 by 100": partial(copositive.bimatrix_game, strategies=100),
    "Game of 8 players": partial(copositive.polymatrix_game, strategies=10, players=8),
    "Friction, 8 contacts": partial(copositive.friction, contacts=8),
    "Friction, 50 contacts": partial(copositive.friction, contacts=50),
    "Sparse friction, 120 contacts": partial(copositive.friction, contacts=120, freedoms=300),
    "Positive, order 40": partial(copositive.positive_matrix, n=40),
    "Positive, order 200": partial(copositive.positive_matrix, n=200),
    "Definite plus positive, order 200": partial(copositive.definite_plus_positive, n=200),
}
QUICK = 0.05  # seconds; a solve below this is repeated, and its best time counts


def seconds(M, q, lb, method, limit):
    """Return the time to a solution, or infinity."""
    times = []
    while sum(times) < QUICK:
        start = time.process_time()
        result = bp.solve_lcp(M, q, lb=lb, method=method, time_limit=limit)
        times.append(time.process_time() - start)
    return min(times) if result.status == "optimal" else np.inf


def race_copositive(seeds, limit):
    header("Family", "auto", *METHODS, "Best", "auto over best")
    ratios = []
    for name, family in FAMILIES.items():
        problems = map(family, range(seeds))
        times = np.array([[seconds(*p, m, limit) for m in ("auto", *METHODS)] for p in problems])
        totals = [*times.sum(axis=0), times[:, 1:].min(axis=1).sum()]
        ratios.append(totals[0] / totals[-1])
        cells = [duration(total) if total < np.inf else "fails" for total in totals]
        row(name, *cells, f"{ratios[-1]:.2f}")
    print(f"\nauto over the best method: at most {np.max(ratios):.2f}\n")


def race_meshes():
    """An obstacle in a flow: central differences for convection and diffusion in a cube."""
    header("Variables", "Ours", "Projected Jacobi", "Its time over ours")
    for side in (20, 32, 46):
        x, y, z = (
            sp.diags_array([-1 - wind, 2.0, wind - 1], offsets=[-1, 0, 1], shape=(side, side))
            for wind in (0.3, 0.1, 0.0)
        )
        M = sp.kronsum(sp.kronsum(x, y), z).tocsr()
        q = np.random.default_rng(0).normal(size=side**3) - 0.5
        start, u = time.process_time(), np.zeros(len(q))
        while abs(np.minimum(u, w := M @ u + q)).max() > 1e-9:
            u = np.maximum(u - w / 6, 0)
        theirs, ours = time.process_time() - start, seconds(M, q, 0.0, "auto", 60)
        row(len(q), duration(ours), duration(theirs), f"{theirs / ours:.2f}")


if __name__ == "__main__":
    parser, parts = argparse.ArgumentParser(description=__doc__), ["copositive", "meshes"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--limit", type=float, default=1.0, help="seconds for each copositive solve"
    )
    given = parser.parse_args()
    with threadpool_limits(1):
        if "copositive" in given.parts:
            race_copositive(given.seeds, given.limit)
        if "meshes" in given.parts:
            race_meshes()

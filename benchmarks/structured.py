"""Race on problems with a special structure, with one thread each.

python benchmarks/structured.py
"""

import warnings

import numpy as np
import peers
import scipy.sparse as sp
from harness import best_time, duration, header, row, timed_in_child
from scipy.optimize import nnls
from sklearn.decomposition import NMF
from threadpoolctl import threadpool_limits

import blockpivot as bp

LIMIT = 300.0


def against(name, peer_name, peer, qp):
    ours = best_time(lambda: bp.solve_qp(**qp))
    assert ours.answer.status == "optimal"
    theirs = timed_in_child(lambda: peer(qp, LIMIT), LIMIT)
    x = theirs.answer[0]
    gap = abs(x @ (qp["P"] @ x / 2 + qp["q"]) / ours.answer.objective - 1)
    report(name, ours, peer_name, theirs, f"objectives {gap:.0e} apart")


def report(name, ours, peer_name, theirs, agreement):
    ratio = f"{theirs.seconds / ours.seconds:.3g}"
    row(name, duration(ours.seconds), peer_name, duration(theirs.seconds), ratio, agreement)


def knapsack(rng, n=10**6):
    weights, ub = rng.uniform(1, 10, n), rng.uniform(1, 5, n)
    total = np.array([0.3 * weights @ ub])
    qp = {"P": sp.diags_array(rng.uniform(1, 100, n), format="csr"), "q": rng.uniform(-10, 10, n)}
    qp |= {"A": sp.csr_array(weights[None]), "row_lb": total, "row_ub": total}
    against("Knapsack, 10^6", "PIQP", peers.piqp, qp | {"lb": np.zeros(n), "ub": ub})


def l1_fit(rng, m=20_000, n=20):
    model = rng.normal(size=(m, n))
    d = model @ rng.normal(size=n) + rng.laplace(size=m)
    size, unit = n + 2 * m, sp.eye_array(m)
    lp = {"P": sp.csr_array((size, size)), "q": np.r_[np.zeros(n), np.ones(2 * m)]}
    lp |= {"A": sp.hstack([model, unit, -unit], format="csr"), "row_lb": d, "row_ub": d}
    lp |= {"lb": np.r_[np.full(n, -np.inf), np.zeros(2 * m)], "ub": np.full(size, np.inf)}
    against("L1 fit, 20,000 x 20", "HiGHS", peers.highs, lp)


def many_columns(rng, m, n, count=1000):
    C = rng.random((m, n))
    d = C @ np.maximum(rng.normal(size=(n, count)), 0) + 0.1 * rng.normal(size=(m, count))
    ours = best_time(lambda: bp.least_squares(C, d, lb=0))
    columns = np.ascontiguousarray(d.T)
    theirs = best_time(lambda: np.array([nnls(C, column)[0] for column in columns]).T)
    assert ours.answer.status == "optimal"
    apart = f"x {abs(ours.answer.x - theirs.answer).max():.0e} apart"
    report(f"NNLS, {m} x {n}, {count} columns", ours, "SciPy's nnls", theirs, apart)


def factorization(name, A, rank):
    """Time our run up to the first iteration that is as good as scikit-learn's last."""
    model = NMF(rank, random_state=0)
    theirs = best_time(lambda: model.fit(A).reconstruction_err_)
    steps = 1
    while (run := bp.nmf(A, rank, max_iter=steps)).error > theirs.answer:
        if run.iterations < steps or steps > 2000:
            break
        steps += 1 + steps // 8
    ours = best_time(lambda: bp.nmf(A, rank, max_iter=steps))
    errors = f"error {ours.answer.error:.6g} against {theirs.answer:.6g}"
    report(f"NMF, {name}, rank {rank}", ours, "scikit-learn", theirs, errors)


def main():
    rng = np.random.default_rng(0)
    header("Problem", "blockpivot", "Peer", "Its time", "Ratio", "Agreement")
    knapsack(rng)
    l1_fit(rng)
    many_columns(rng, 200, 20)
    many_columns(rng, 500, 50)
    dense = rng.random((2000, 20)) ** 3 @ rng.random((20, 1000)) ** 3
    factorization("dense 2000 x 1000", dense + 0.1 * rng.random(dense.shape), 20)
    topics = sp.random_array((5000, 15), density=0.1, rng=rng)
    words = sp.random_array((15, 3000), density=0.05, rng=rng)
    counts = sp.csr_array(topics @ words)
    counts.data = rng.poisson(5 * counts.data).astype(float)
    counts.eliminate_zeros()
    factorization("sparse 5000 x 3000", counts, 15)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Maximum number of iterations")
    with threadpool_limits(1):
        main()

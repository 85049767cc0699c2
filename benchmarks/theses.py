"""Set our iteration counts beside those of the theses.

    python benchmarks/theses.py

A cell is "ours (theirs)". The theses give no seeds, so random problems are drawn anew from their
families. docs/benchmarks.md explains the differences.
"""

import csv
from contextlib import redirect_stdout
from io import StringIO

import numpy as np
import scipy.sparse as sp
from harness import header, row

import blockpivot as bp
from support.data import DATA, load_matrix
from support.generators import bands, grid_laplacian

LIMIT = 60.0

# Ferreira (2016): solves of BPP and BPP-PC, for the three right-hand sides.
STIFFNESS = {
    "bcsstk14": ("5/7", "11/22", "9/21"),
    "bcsstk15": ("8/13", "16/41", "12/23"),
    "bcsstk16": ("5/7", "8/15", "8/18"),
    "bcsstk18": ("8/15", "22/48", "13/30"),
}


def count(problem, method, **options):
    result = bp.solve(problem, method=method, time_limit=LIMIT, **options)
    return result.iterations if result.status == "optimal" else "fails"


def section(title, *columns):
    print(f"\n{title}\n")
    header(*columns)


def stiffness_matrices():
    section("Ferreira (2016): solves of bpp / bpp_pc", "Matrix", "(a)", "(b)", "(c)")
    for name, published in STIFFNESS.items():
        M = load_matrix(name)
        places = np.arange(M.shape[0])
        support = places < 3 * len(places) // 4
        pull = -M @ (1.0 * support)
        sides = (
            -np.ones(len(places)),
            np.where(places < len(places) // 2, -1.0, 1.0),
            np.where(support, pull, np.maximum(-1, pull)),
        )
        problems = [bp.models.LCP(M, q) for q in sides]
        ours = [f"{count(p, 'bpp')}/{count(p, 'bpp_pc')}" for p in problems]
        row(name, *(f"{a} ({b})" for a, b in zip(ours, published, strict=True)))


def planted(rng, M):
    """Pires's right-hand side, for a solution with half of its variables positive."""
    n = M.shape[0]
    x = rng.integers(2, 6, n) * (rng.permutation(n) < n // 2) * 1.0
    return bp.models.LCP(M, np.where(x > 0, 0, np.where(M @ x >= 0, 2, 1)) - M @ x)


def known_condition(rng, n, condition=100, size=10):
    blocks = []
    for _ in range(n // size):
        turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
        block = turn * condition ** (np.r_[1, -1, rng.uniform(-1, 1, size - 2)] / 2) @ turn.T
        blocks.append((block + block.T) / 2)
    order = rng.permutation(n)
    return sp.block_diag(blocks, format="csr")[order][:, order]


def portfolio(rng, n, factors):
    G = sp.random_array((n, factors), density=0.12, rng=rng, format="csr")
    G.data = 2 * G.data - 1
    return sp.csr_array(G @ G.T + 2 * sp.eye_array(n))


def pivots_and_iterations(rng):
    methods = ("safeguarded_block", "keller", "oleary", "dembo_tulowitzki", "sor")
    section("Pires (1994): iterations on planted LCPs", "Problem", *methods)
    for name, M, published in (
        ("Portfolio, 600", portfolio(rng, 600, 2), (3, 300, 7, 14, 614)),
        ("Known condition, 1000", known_condition(rng, 1000), (7, 550, 504, 305, 175)),
        ("Five bands, 100", bands([1, -4, 6, -4, 1], 100), (8, 50, 79, 67, 1695)),
        ("Five bands, 1500", bands([1, -4, 6, -4, 1], 1500), (67, 829, *["fails"] * 3)),
    ):
        problem = planted(rng, M)
        row(name, *(f"{count(problem, m)} ({n})" for m, n in zip(methods, published, strict=True)))

    section("Pires (1994): other counts", "Problem", "Method", "Iterations")
    grid = planted(rng, grid_laplacian(16, 80))
    capped = bp.models.LCP(grid.M, grid.q, ub=4)
    worst = bp.models.LCP(np.eye(10) + 2 * np.triu(np.ones((10, 10)), 1), -np.ones(10))
    n, row_sum = 10_000, {"row_lb": 1, "row_ub": 1, "lb": 0}
    costs = rng.uniform(0, 10, n) * np.where(np.arange(n) < n // 4, -1, 1)
    diagonal = sp.diags_array(rng.uniform(1, 1e5, n))
    simplex = bp.models.QP(diagonal, costs, A=np.ones((1, n)), **row_sum)
    knapsack = bp.models.QP(diagonal, costs, A=np.ones((1, n)), **row_sum, ub=1e-3)
    coupled = planted(rng, known_condition(rng, 600))
    total = {"row_lb": 500, "row_ub": 500, "lb": 0}
    coupled = bp.models.QP(coupled.M, coupled.q, A=np.ones((1, 600)), **total)
    A = rng.normal(size=(50, 101))
    sums = A @ rng.uniform(0, 1, 101)
    rows = {"A": A, "row_lb": sums, "row_ub": sums, "lb": 0, "ub": 1}
    equalities = bp.models.QP(np.diag(rng.uniform(1, 10, 101)), rng.normal(size=101), **rows)
    for name, problem, published in (
        ("Murty's family, 10", worst, {"murty": 1023, "safeguarded_block": 10}),
        ("Grid, 1280", grid, {"chandrasekaran": "3-4", "murty": "83-609"}),
        (
            "Grid with upper bounds",
            capped,
            {"pang_1": "4-21", "pang_2": "2-13", "bounded_keller": "401-4251"},
        ),
        (
            "Separable on a simplex, 10,000",
            simplex,
            {"separable_simplicial_block": "3-9", "pardalos_kovoor": "4-14"},
        ),
        ("Knapsack, 10,000", knapsack, {"knapsack_block": "1-4", "pardalos_kovoor": "4-78"}),
        ("Separable, 50 equalities", equalities, {"separable_block": 12}),
        (
            "Known condition on a simplex, 600",
            coupled,
            {"simplicial_block": "3-7", "simplicial_keller": "29-369"},
        ),
    ):
        for method, theirs in published.items():
            row(name, method, f"{count(problem, method)} ({theirs})")


def small_netlib(most=700):
    from support.netlib import load_lp

    with (DATA / "netlib" / "reference.csv").open() as file:
        names = [each["name"] for each in csv.DictReader(file) if each["objective"]]
    problems = (bp.models.LP(**load_lp(name)[0]) for name in names)
    return [problem for problem in problems if sum(problem.A.shape) <= most]


def interior_steps(problem, method, parameters):
    """Count as the thesis does, without adjustments and pivots. The log has a line a point."""
    with redirect_stdout(StringIO()) as log:
        total = count(problem, method, parameters=parameters, verbose=True)
    return total if total == "fails" else log.getvalue().count("CG steps") - 1


def compare(title, problems, method, plain, changed, published):
    pairs = [[interior_steps(p, method, each) for each in (plain, changed)] for p in problems]
    before, after = np.array([pair for pair in pairs if "fails" not in pair]).T
    verdicts = f"{(after < before).sum()} / {(after == before).sum()} / {(after > before).sum()}"
    failures = " to ".join(str(side.count("fails")) for side in zip(*pairs, strict=True))
    row(title, f"{before.sum()} to {after.sum()}", verdicts, failures, published)


def adjustments(problems):
    section(
        f"Silva (2009): p-coordinate adjustments, on {len(problems)} small Netlib LPs",
        *("Use", "Iterations", "Better / equal / worse", "Failures", "The thesis"),
    )
    published = "1815 to 1818; 20 / 55 / 20"
    compare(
        "At the start", problems, "predictor_corrector", {}, {"start_adjustments": 4}, published
    )
    switch = {"switch_adjustments": 50}
    compare("At the change of preconditioner", problems, "interior_cg", {}, switch, "284 to 253")


def simplex_rules(problems):
    """Arenales (1984) reports no experiment, so there is nothing to set beside these."""
    methods = [f"{s}_{r}" for s in ("primal", "dual") for r in ("simple", "composite", "extended")]
    methods += ["primal_artificial", "dual_artificial", *(f"primal_dual_{k}" for k in (1, 2, 3, 4))]
    counts = {method: [count(problem, method) for problem in problems] for method in methods}
    shared = ["fails" not in each for each in zip(*counts.values(), strict=True)]
    title = f"Arenales (1984): pivots on the {sum(shared)} of those LPs that all methods solve"
    section(title, "Method", "Pivots", f"Solved of {len(problems)}")
    for method, each in counts.items():
        total = sum(pivots for pivots, kept in zip(each, shared, strict=True) if kept)
        row(method, total, len(each) - each.count("fails"))


def main():
    pivots_and_iterations(np.random.default_rng(0))
    if not DATA.exists():
        print("\n../shared/data is absent, so the tables on public problems are left out.")
        return
    stiffness_matrices()
    problems = small_netlib()
    adjustments(problems)
    simplex_rules(problems)


if __name__ == "__main__":
    main()

"""Race on some of the Maros-Meszaros QPs or of the Netlib LPs, with one thread each.

    python benchmarks/collections_race.py maros_meszaros|netlib [--solvers ...] [--names ...]
                                          [--limit 60]

Neither collection is whole here: the run says how many problems it has. Every peer is asked for an
absolute and a relative 1e-9, and blockpivot keeps its default, a relative 1e-9.

All answers are graded alike. A problem is solved if the solver claims success at the published
optimum (to 1e-6 for the QPs, whose optima have 8 digits, and 1e-8 for the LPs), at a point that
keeps each limit to 1e-6 of its terms, or of 1 if they are smaller. Any other claim is false. A
solved problem is also exact if the absolute primal residual, dual residual and gap are under 1e-9,
which is more than any solver was asked for. In the shifted geometric mean of time, a problem that
is not solved counts as the limit; a second mean is over the problems that every solver in the run
solved.
"""

import argparse
import csv
import sys
from functools import partial

import numpy as np
import peers
import scipy.sparse as sp
from harness import duration, geometric_mean, header, row, timed_in_child
from threadpoolctl import threadpool_limits

from support.data import DATA, load_qp

EXACT, FEASIBLE = 1e-9, 1e-6
SHIFTS = (10.0, 0.01)


def blockpivot(qp, limit, method="auto"):
    import blockpivot as bp

    def call():
        result = bp.solve_qp(**qp, method=method, time_limit=limit)
        claim = (
            str(result.status) if result.status in ("optimal", "infeasible", "unbounded") else None
        )
        return result.x, result.row_duals, result.bound_duals, claim

    return call


SOLVERS = {
    "OSQP": peers.osqp,
    "HiGHS": peers.highs,
    "Clarabel": peers.clarabel,
    "PIQP": peers.piqp,
    "blockpivot": blockpivot,
    "simplex": partial(blockpivot, method="simplex"),
    "interior_point": partial(blockpivot, method="interior_point"),
}
DEFAULTS = {
    "maros_meszaros": ["OSQP", "HiGHS", "Clarabel", "PIQP", "blockpivot"],
    "netlib": ["HiGHS", "blockpivot", "simplex", "interior_point"],
}
SOURCES = {
    "maros_meszaros": "the 138 QPs of Maros and Meszaros",
    "netlib": "Netlib's feasible and infeasible LPs",
}


def load(collection, name):
    if collection == "maros_meszaros":
        return load_qp(name)
    from support.netlib import load_lp

    lp, constant = load_lp(name)
    q = lp.pop("c")
    return lp | {"P": sp.csr_array((len(q), len(q))), "q": q}, constant


def absolute_error(qp, x, y, z):
    def support(duals, lower, upper):
        limits = np.where(duals > 0, lower, upper)
        return duals @ np.where(np.isfinite(limits), limits, 0.0)

    values, gradient = np.r_[qp["A"] @ x, x], qp["P"] @ x + qp["q"]
    lower, upper, duals = np.r_[qp["row_lb"], qp["lb"]], np.r_[qp["row_ub"], qp["ub"]], np.r_[y, z]
    return max(
        np.maximum(lower - values, values - upper).max(),
        abs(gradient - y @ qp["A"] - z).max(),
        abs(duals[np.isinf(np.where(duals > 0, lower, upper))]).max(initial=0),
        abs(x @ gradient - support(duals, lower, upper)),
    )


def is_feasible(qp, x):
    values, terms = np.r_[qp["A"] @ x, x], np.r_[abs(qp["A"]) @ abs(x), abs(x)]
    lower, upper = np.r_[qp["row_lb"], qp["lb"]], np.r_[qp["row_ub"], qp["ub"]]
    return (np.maximum(lower - values, values - upper) <= FEASIBLE * np.maximum(terms, 1)).all()


def grade(qp, constant, reference, tolerance, answer):
    """Return whether the answer is solved, exact, and a false claim."""
    x, y, z, claim = answer or (None,) * 4
    if claim is None:
        return False, False, False
    if claim != ("optimal" if reference["objective"] else "infeasible"):
        return False, False, True
    if claim == "infeasible":
        return True, False, False
    optimum, reached = float(reference["objective"]), x @ (qp["P"] @ x / 2 + qp["q"]) + constant
    right = abs(reached - optimum) <= tolerance * max(1, abs(optimum)) and is_feasible(qp, x)
    return right, right and absolute_error(qp, x, y, z) < EXACT, not right


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("collection", choices=DEFAULTS)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS)
    parser.add_argument("--names", nargs="+", help="only these problems")
    parser.add_argument("--limit", type=float, default=60.0, help="seconds for each solve")
    arguments = parser.parse_args()
    collection, limit = arguments.collection, arguments.limit
    if not (DATA / collection).exists():
        sys.exit("../shared/data is absent")
    with (DATA / collection / "reference.csv").open() as file:
        references = list(csv.DictReader(file))
    if unknown := set(arguments.names or ()) - {reference["name"] for reference in references}:
        parser.error(f"unknown problems {sorted(unknown)}")
    if arguments.names:
        references = [each for each in references if each["name"] in arguments.names]
    print(f"A subset: {len(references)} of {SOURCES[collection]}, with {limit:g} s for each.")
    print(f"A problem that is not solved counts as {limit:g} s in the first two means.\n")
    tolerance = 1e-8 if collection == "netlib" else 1e-6

    records = {}
    for solver in arguments.solvers or DEFAULTS[collection]:
        records[solver] = []
        for reference in references:
            qp, constant = load(collection, reference["name"])
            timing = timed_in_child(partial(SOLVERS[solver], qp, limit), limit)
            grades = grade(qp, constant, reference, tolerance, timing.answer)
            records[solver].append((timing.seconds, *grades))
            marks = (
                word for word, met in zip(("solved", "exact", "FALSE"), grades, strict=True) if met
            )
            print(solver, reference["name"], duration(timing.seconds), *marks, file=sys.stderr)

    feasible = np.array([bool(reference["objective"]) for reference in references])
    tables = {solver: np.array(rows, float).T for solver, rows in records.items()}
    common = feasible & np.all([table[1] for table in tables.values()], axis=0)
    means = [f"{kind}, shift {shift:g} s" for kind in ("Mean", "Common mean") for shift in SHIFTS]
    header("Solver", f"Solved of {feasible.sum()}", "Exact", "Found infeasible", "False", *means)
    for solver, (seconds, solved, exact, false) in tables.items():
        samples = np.where(solved, seconds, limit)[feasible], seconds[common]
        counts = solved[feasible].sum(), exact.sum(), solved[~feasible].sum(), false.sum()
        times = (
            duration(geometric_mean(sample, shift)) if len(sample) else ""
            for sample in samples
            for shift in SHIFTS
        )
        row(solver, *map(int, counts), *times)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""Race on bilevel programs against SCIP with SOS1 sets and HiGHS with a big-M, one thread each.

    python benchmarks/bilevel.py [filter] [--limit 60] [--sizes 10 20 30 60] [--memory]

Both peers get our complementarity form. Each big-M is the largest value of its slack, by an LP,
or a bound on the multipliers that is valid for the generator; random problems have no such bound,
so HiGHS sits those out. A cell has the time at which the optimum was found, and that of the proof.
For a random problem the optimum is the best that anyone found. `--memory` searches for ten minutes.
"""

import argparse
import resource
import time

import highspy
import numpy as np
import pyscipopt
import scipy.sparse as sp
from harness import duration, header, row
from scipy.optimize import Bounds, LinearConstraint, milp
from threadpoolctl import threadpool_limits

import blockpivot as bp
from blockpivot.models.bilevel.conditions import Conditions
from support.bilevel import random_linear

# In the generator's own units some optimal multipliers are at most |2x - y| <= 6.
LARGEST_DUAL = 10.0


def ours(problem, limit):
    result = bp.solve(problem, time_limit=limit)
    history = [] if result.x is None else [(result._found_after, result.objective)]
    return history, result.solve_time if result.status == "optimal" else None


def members(form):
    """Return both members of every pair as rows G and limits h, with Gx - h >= 0."""
    whole = sp.vstack(
        [sp.eye_array(len(form.program.q)), sp.csr_array(form.program.A)], format="csr"
    )
    sign = form.pairs.sign.ravel()
    return sp.diags_array(sign) @ whole[form.pairs.index.ravel()], sign * form.pairs.limit.ravel()


def scip(problem, limit):
    form, model = Conditions(problem).mpcc, pyscipopt.Model()
    p, (G, h) = form.program, members(form)
    model.hideOutput()
    model.setParam("limits/time", limit)

    def finite(value):
        return value if np.isfinite(value) else None

    x = [
        model.addVar(lb=finite(lb), ub=finite(ub), obj=c)
        for lb, ub, c in zip(p.lb, p.ub, p.q, strict=True)
    ]

    def sums(matrix):
        return [
            pyscipopt.quicksum(a * x[j] for a, j in zip(line.data, line.indices, strict=True))
            for line in sp.csr_matrix(matrix)
        ]

    for body, lb, ub in zip(sums(p.A), p.row_lb, p.row_ub, strict=True):
        model.addCons(pyscipopt.ExprCons(body, finite(lb), finite(ub)))
    for body, limit, dual in zip(sums(G[::2]), h[::2], form.pairs.index[:, 1], strict=True):
        slack = model.addVar()
        model.addCons(slack == body - limit)
        model.addConsSOS1([slack, x[dual]])
    model.optimize()
    history = [(model.getSolTime(each), model.getSolObjVal(each)) for each in model.getSols()]
    return history, model.getSolvingTime() if model.getStatus() == "optimal" else None


def highs(problem, limit):
    conditions = Conditions(problem)
    form, part = conditions.mpcc, conditions.parts[0]
    p, (G, h), count = form.program, members(form), len(form.pairs)
    n, rows = form.primal
    primal = LinearConstraint(p.A[:rows, :n], p.row_lb[:rows], p.row_ub[:rows])
    largest = np.zeros(2 * count)
    for k in range(0, 2 * count, 2):
        found = milp(
            -G[[k], :n].toarray()[0],
            constraints=primal,
            bounds=Bounds(p.lb[:n], p.ub[:n]),
            options={"time_limit": 10},
        )
        largest[k] = min(-found.fun - h[k], 100) if found.success else 100
    largest[1::2] = LARGEST_DUAL / abs(part.unit[part.paired])
    switches = sp.diags_array(largest) @ sp.kron(sp.eye_array(count), [[-1], [1]])
    A = sp.block_array([[p.A, None], [G, switches]], format="csc")

    lp, solver, history = highspy.HighsLp(), highspy.Highs(), []
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_ = np.pad(p.q, (0, count))
    lp.col_lower_, lp.col_upper_ = np.pad(p.lb, (0, count)), np.append(p.ub, np.ones(count))
    lp.row_lower_ = np.append(p.row_lb, np.full(2 * count, -np.inf))
    lp.row_upper_ = np.append(p.row_ub, h + largest * np.tile([0, 1], count))
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    lp.integrality_ = [highspy.HighsVarType(k >= len(p.q)) for k in range(A.shape[1])]
    for name, value in {
        "output_flag": False,
        "threads": 1,
        "time_limit": limit,
        "mip_rel_gap": 1e-7,
    }.items():
        solver.setOptionValue(name, value)
    solver.passModel(lp)
    start = time.perf_counter()
    solver.cbMipImprovingSolution += lambda event: history.append(
        (time.perf_counter() - start, event.data_out.objective_function_value)
    )
    solver.run()
    seconds = time.perf_counter() - start
    proved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return history + [(seconds, solver.getObjectiveValue())] * proved, seconds if proved else None


def problems(sizes):
    for kind in ("separable", "rotated"):
        for follower in ("linear", "quadratic"):
            for n in sizes:
                made = bp.models.generate_bilevel(
                    n, n, quadratic=follower == "quadratic", rotated=kind == "rotated", seed=n
                )
                yield f"{kind} {follower} {n}", made.problem, made.objective
    for n in (10, 20, 25, 30):
        for seed in range(2):
            yield f"random {n}, seed {seed}", random_linear(seed, n, n, n), None


def race(wanted, limit, sizes, names):
    solvers = {
        name: solver
        for name, solver in {"blockpivot": ours, "SCIP": scip, "HiGHS": highs}.items()
        if name in names
    }
    header("Problem", *solvers)
    totals = {name: np.zeros(2, dtype=int) for name in solvers}
    for name, problem, optimum in problems(sizes):
        if wanted not in name:
            continue
        runs = {
            who: solve(problem, limit)
            for who, solve in solvers.items()
            if optimum is not None or who != "HiGHS"
        }
        best = (
            min((f for history, _ in runs.values() for _, f in history), default=0)
            if optimum is None
            else optimum
        )
        cells = []
        for who, (history, proof) in runs.items():
            found = min(
                (t for t, f in history if abs(f - best) <= 1e-5 * max(1, abs(best))), default=None
            )
            totals[who] += found is not None, found is not None and proof is not None
            cells.append(
                ", ".join("no" if t is None else duration(max(t, 1e-6)) for t in (found, proof))
            )
        row(name, *cells, *[""] * (len(solvers) - len(cells)))
    row("Found, proved", *(f"{found}, {proved}" for found, proved in totals.values()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("filter", nargs="?", default="")
    parser.add_argument("--limit", type=float, default=60.0)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 20, 30, 60])
    parser.add_argument("--solvers", nargs="+", default=["blockpivot", "SCIP", "HiGHS"])
    parser.add_argument("--memory", action="store_true")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if arguments.memory:
            result = bp.solve(random_linear(0, 120, 120, 120), time_limit=600)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB
            print(f"{result.status}, {result.nodes} nodes, gap {result.gap:.3g}, {peak:.2g} GB")
        else:
            race(arguments.filter, arguments.limit, arguments.sizes, arguments.solvers)

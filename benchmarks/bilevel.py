"""Race on bilevel programs against SCIP with SOS1 sets and HiGHS with a big-M, one thread each.

    python benchmarks/bilevel.py [filter] [--limit 10] [--sizes 10 20 30 60] [--memory]

Every leader is linear. A time is that of the whole call, until it returns with its proof. Ours
includes writing the complementarity form and checking the answer. The peers are handed that form
ready made, with its big-Ms, and keep their looser default tolerances for feasibility. All are asked
for a relative gap of 1e-9, and graded by their value.

Each big-M is the largest value of its slack, by an LP, or a bound on the multipliers that is valid
for the generator; random problems have no such bound, so HiGHS sits those out. Their optimum is the
best value that anyone proved. A miss counts as the time limit, in each ratio and in the mean.
`--memory` searches for ten minutes.
"""

import argparse
import resource
from collections import Counter
from functools import partial

import highspy
import numpy as np
import pyscipopt
import scipy.sparse as sp
from harness import best_fresh_time, duration, geometric_mean, header, row
from scipy.optimize import Bounds, LinearConstraint, milp
from threadpoolctl import threadpool_limits

import blockpivot as bp
from blockpivot.models.bilevel.conditions import Conditions
from support.bilevel import random_linear

# In the generator's own units some optimal multipliers are at most |2x - y| <= 6.
LARGEST_DUAL = 10.0
GAP = 1e-9
GRADED_TO = 1e-5  # the peers' feasibility tolerances of 1e-6 move their values by about this


# Each solver is prepared, and returns a call that gives the optimum if it proves one.


def ours(problem, limit):
    def call():
        result = bp.solve(problem, tol=GAP, time_limit=limit)
        return result.objective if result.status == "optimal" else None

    return call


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
    model.setParam("limits/gap", GAP)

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

    def call():
        model.optimize()
        return model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else None

    return call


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

    lp, solver = highspy.HighsLp(), highspy.Highs()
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
        "mip_rel_gap": GAP,
    }.items():
        solver.setOptionValue(name, value)
    solver.passModel(lp)

    def call():
        solver.run()
        proved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return solver.getObjectiveValue() if proved else None

    return call


SOLVERS = {"blockpivot": ours, "SCIP": scip, "HiGHS": highs}


def problems(sizes):
    for kind in ("separable", "rotated"):
        for follower in ("linear", "quadratic"):
            for n in sizes:
                made = bp.models.generate_bilevel(
                    n, n, quadratic=follower == "quadratic", rotated=kind == "rotated", seed=n
                )
                yield (kind, follower, n), made.problem, made.objective
    for n in (10, 20, 25, 30):
        for seed in range(2):
            yield (f"random, seed {seed}", "linear", n), random_linear(seed, n, n, n), None


def race(wanted, limit, sizes, names):
    header("Problem", "Follower", "n = m", *SOLVERS, "Ratio to the faster peer")
    solved, entered, ratios = Counter(), Counter(), []
    for label, problem, optimum in problems(sizes):
        if wanted not in " ".join(map(str, label)):
            continue
        runners = [who for who in names if optimum is not None or who != "HiGHS"]
        runs = {who: best_fresh_time(partial(SOLVERS[who], problem, limit)) for who in runners}
        if optimum is None:
            optimum = min(
                (run.answer for run in runs.values() if run.answer is not None), default=0
            )
        seconds, cells = {}, dict.fromkeys(SOLVERS, "")
        for who, run in runs.items():
            error = np.inf if run.answer is None else abs(run.answer - optimum)
            is_right = error <= GRADED_TO * max(1, abs(optimum))
            seconds[who] = min(run.seconds, limit) if is_right else limit
            miss = "no proof" if run.answer is None else "wrong"
            cells[who] = duration(run.seconds) if is_right else miss
            solved[who] += is_right
            entered[who] += 1
        own, ratio = seconds.pop("blockpivot", None), ""
        if own and seconds:
            ratios.append(min(seconds.values()) / own)
            ratio = f"{ratios[-1]:.3g}"
        row(*label, *cells.values(), ratio)
    row("Proved", "", "", *(f"{solved[who]} of {entered[who]}" for who in SOLVERS), "")
    if ratios:
        print(
            f"\nGeometric mean of the {len(ratios)} ratios: {geometric_mean(ratios):.3g}, from "
            f"{min(ratios):.3g} to {max(ratios):.3g}. We lose {sum(r < 1 for r in ratios)}."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("filter", nargs="?", default="")
    parser.add_argument("--limit", type=float, default=10.0)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 20, 30, 60])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--memory", action="store_true")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if arguments.memory:
            result = bp.solve(random_linear(0, 120, 120, 120), time_limit=600)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB
            print(f"{result.status}, {result.nodes} nodes, gap {result.gap:.3g}, {peak:.2g} GB")
        else:
            race(arguments.filter, arguments.limit, arguments.sizes, arguments.solvers)

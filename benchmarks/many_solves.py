"""Re-solves against cold solves and warm-started OSQP, and batches, with one BLAS thread.

    python benchmarks/many_solves.py [resolves] [sweeps] [batches]

Times are means over a sequence of changes, and include handing over the data. The first two solves
do the set-up: ours builds its factor for rows in the second. A sweep's time and ratio count the
set-up and every solve, and the later solves are also shown alone.

OSQP keeps its factorization and its last point. It runs with and without polishing, at tolerances
from 1e-3 to 1e-8, and the fastest setting counts whose every x is within 1e-4 of ours, relative to
the largest entry. Its ratio at 1e-3 without polishing, whatever the error, is shown beside that.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
import osqp
import pyomo.environ as pyo
import scipy.sparse as sp
from harness import duration, geometric_mean, header, row
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import blockpivot as bp
import blockpivot.bridges.cvxpy
import blockpivot.bridges.pyomo
from support.data import DATA, load_matrix
from support.generators import grid_laplacian

OSQP_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
OSQP_LIMITS = {"max_iter": 10**6, "time_limit": 10.0}
ACCURATE = 1e-4
FIRST = 2


@dataclass
class Run:
    first: float
    """The time of the set-up and the first two solves together."""
    later: float
    """The mean time of the other solves."""
    mean: float
    """The whole time over the number of solves."""
    answers: np.ndarray


def timed(set_up, changes, repeats=3):
    """Return the best of some runs, in each of which `set_up()` gives the step to take."""
    runs = []
    while len(runs) < repeats and sum(run.mean for run in runs) * len(changes) < 5:
        start = time.perf_counter()
        step = set_up()
        answers = [step(change) for change in changes[:FIRST]]
        first = time.perf_counter() - start
        answers += [step(change) for change in changes[FIRST:]]
        whole = time.perf_counter() - start
        later = (whole - first) / (len(changes) - FIRST)
        runs.append(Run(first, later, whole / len(changes), np.array(answers)))
    return min(runs, key=lambda run: run.mean)


def solution(result):
    assert result.status == "optimal", result
    return result.x


def warm(kind, data):
    solver = bp.Solver(kind(**data))

    def call(change):
        solver.update(**change)
        return solution(solver.solve())

    return call


def warm_osqp(data):
    """Convert the data, which is not timed, and return the set-up."""
    qp = bp.models.QP(**data)
    bounded = np.flatnonzero(np.isfinite(qp.lb) | np.isfinite(qp.ub))
    A = sp.csc_matrix(sp.vstack([sp.csr_array(qp.A), sp.eye_array(len(qp.q)).tocsr()[bounded]]))
    lower, upper = np.r_[qp.row_lb, qp.lb[bounded]], np.r_[qp.row_ub, qp.ub[bounded]]
    P, m = sp.csc_matrix(sp.triu(qp.P)), len(qp.row_lb)

    def set_up(**settings):
        solver = osqp.OSQP()
        solver.setup(P, qp.q, A, lower, upper, verbose=False, **settings)

        def call(change):
            if "q" in change:
                solver.update(q=change["q"])
            else:
                lower[:m], upper[:m] = change["row_lb"], change["row_ub"]
                solver.update(l=lower, u=upper)
            return solver.solve(raise_error=False).x

        return call

    return set_up


def obstacle(side):
    grid = np.linspace(-1, 1, side)
    bump = 0.3 - (grid[:, None] ** 2 + grid**2).ravel()
    return {"P": grid_laplacian(side, side), "q": np.full(side**2, 2 / side**2), "lb": bump}


def gram(rng, n):
    C = rng.normal(size=(2 * n, n))
    return {"P": C.T @ C / n, "q": rng.normal(size=n), "lb": 0}


def portfolio(rng, n):
    factors = rng.normal(size=(n, 10)) / 10
    P = factors @ factors.T + np.diag(rng.uniform(0.02, 0.1, n))
    rows = {"A": np.ones((1, n)), "row_lb": 1, "row_ub": 1, "lb": 0}
    return {"P": P, "q": -rng.normal(0.05, 0.03, n), **rows}


class Masses:
    """A chain of masses on springs, steered to rest with limited forces and positions."""

    def __init__(self, count, horizon):
        zero, unit = np.zeros((count, count)), np.eye(count)
        springs, forces = -grid_laplacian(count).toarray(), unit[:, ::2]
        self.states, self.inputs, self.horizon = 2 * count, forces.shape[1], horizon
        flow = np.block([[zero, unit, 0 * forces], [springs, zero, forces]])
        step = expm(0.5 * np.pad(flow, ((0, self.inputs), (0, 0))))[: self.states]
        step[abs(step) < 1e-9] = 0
        self.A, self.B = step[:, : self.states], step[:, self.states :]

    def data(self):
        T, size = self.horizon, self.states * self.horizon
        motion = sp.eye_array(size) - sp.kron(sp.eye_array(T, k=-1), self.A)
        A = sp.hstack([motion, -sp.kron(sp.eye_array(T), self.B)], format="csr")
        limit = np.r_[np.full(size, 4.0), np.full(self.inputs * T, 0.5)]
        rows = {"A": A, "row_lb": np.zeros(size), "row_ub": np.zeros(size)}
        return {"P": sp.eye_array(len(limit)), "q": 0 * limit, **rows, "lb": -limit, "ub": limit}

    def change(self, state):
        sums = np.pad(self.A @ state, (0, self.states * (self.horizon - 1)))
        return {"row_lb": sums, "row_ub": sums}

    def closed_loop(self, rng, steps):
        """Return the states that the controller meets, under a disturbance at every step."""
        solve, states = warm(bp.models.QP, self.data()), [rng.uniform(-1, 1, self.states)]
        while len(states) < steps:
            u = solve(self.change(states[-1]))[self.states * self.horizon :][: self.inputs]
            states.append(self.A @ states[-1] + self.B @ u + rng.uniform(-0.2, 0.2, self.states))
        return states

    def model(self):
        start, T = cp.Parameter(self.states), self.horizon
        x, u = cp.Variable((self.states, T + 1)), cp.Variable((self.inputs, T))
        limits = [x[:, 1:] <= 4, x[:, 1:] >= -4, u <= 0.5, u >= -0.5]
        motion = [x[:, 0] == start, x[:, 1:] == self.A @ x[:, :-1] + self.B @ u]
        cost = cp.sum_squares(x) + cp.sum_squares(u)
        return cp.Problem(cp.Minimize(cost), motion + limits), start, u


def drifting(rng, name, vector, count=22):
    """Each step changes every entry by about a thousandth."""
    walk = np.cumsum(rng.normal(size=(count, len(vector))), axis=0)
    return [{name: each} for each in vector * (1 + 1e-3 * walk)]


def resolve_row(title, cold, again):
    ratio = cold.later / again.later
    row(title, *map(duration, (cold.later, again.first, again.later)), f"{ratio:.3g}")
    return ratio


def resolves(rng):
    QP, LP = bp.models.QP, bp.models.LP
    control = Masses(6, 30)
    steering = control.data() | control.change(rng.uniform(-1.5, 1.5, control.states))
    A = sp.random_array((500, 1000), density=0.01, rng=rng, format="csr")
    plan = {"c": -rng.uniform(1, 2, 1000), "A": A, "row_ub": A.sum(axis=1), "lb": 0, "ub": 5}
    problems = [
        ("Obstacle, 100 x 100", QP, obstacle(100), "q"),
        ("Obstacle, 300 x 300", QP, obstacle(300), "q"),
        ("Dense bounded QP, 1000", QP, gram(rng, 1000), "q"),
        ("Portfolio, 500", QP, portfolio(rng, 500), "q"),
        ("Control, 450", QP, steering | {"q": 0.01 * rng.normal(size=450)}, "q"),
        ("LP, 500 x 1000", LP, plan, "c"),
    ]
    if DATA.exists():
        K = load_matrix("bcsstk15")
        problems.append(("bcsstk15", QP, {"P": K, "q": -np.ones(K.shape[0]), "lb": 0}, "q"))
    header("Problem", "Cold", "First two solves", "Re-solve", "Ratio")
    ratios = []
    for title, kind, data, name in problems:
        changes = drifting(rng, name, data[name])
        again = timed(lambda kind=kind, data=data: warm(kind, data), changes)

        def cold_solver(kind=kind, data=data):
            return lambda change: solution(bp.solve(kind(**data | change)))

        cold = timed(cold_solver, changes[:7])
        assert np.allclose(again.answers[:7], cold.answers, atol=1e-7 * abs(cold.answers).max())
        ratios.append(resolve_row(title, cold, again))
    row("Geometric mean", "", "", "", f"{geometric_mean(ratios):.3g}")
    pyomo_resolves(rng)


def pyomo_resolves(rng, n=5000):
    """Time whole calls after one Param has changed, by the same solver and by a new one."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(n), initialize=dict(enumerate(rng.uniform(1, 2, n))), mutable=True)
    m.x = pyo.Var(range(n + 4), bounds=(0, None))
    m.rows = pyo.Constraint(
        range(n), rule=lambda m, i: sum(m.x[i + k] / (1 + k) for k in range(5)) >= m.demand[i]
    )
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))

    def stepper(same):
        solver = pyo.SolverFactory("blockpivot")

        def call(demand):
            m.demand[7] = demand
            (solver if same else pyo.SolverFactory("blockpivot")).solve(m)
            return m.x[7].value

        return call

    cold, again = (timed(partial(stepper, same), np.linspace(1, 2, 8)) for same in (False, True))
    resolve_row(f"Pyomo QP, {n} rows", cold, again)


def compare(title, ours, theirs, changes):
    """`theirs(**settings)` sets OSQP up, and returns its step."""
    mine = timed(ours, changes)

    def osqp_run(tolerance, polishing, repeats=3):
        settings = {"eps_abs": tolerance, "eps_rel": tolerance, "polishing": polishing}
        return timed(partial(theirs, **settings, **OSQP_LIMITS), changes, repeats)

    def error(run):
        return abs(run.answers - mine.answers).max() / abs(mine.answers).max()

    def loosest_accurate(polishing):
        for tolerance in OSQP_TOLERANCES:
            run = osqp_run(tolerance, polishing, repeats=1)
            if error(run) <= ACCURATE:
                break
        return error(run) > ACCURATE, run.mean, tolerance, polishing

    *_, tolerance, polishing = min(map(loosest_accurate, (False, True)))
    best, loose = osqp_run(tolerance, polishing), osqp_run(OSQP_TOLERANCES[0], False)
    row(
        title,
        duration(mine.mean),
        duration(best.mean),
        f"{tolerance:.0e}{', polished' * polishing}",
        f"{error(best):.0e}",
        *(
            f"{getattr(best, part) / getattr(mine, part):.3g}"
            for part in ("mean", "first", "later")
        ),
        f"{loose.mean / mine.mean:.3g}",
        f"{error(loose):.0e}",
    )


def from_arrays(title, data, changes):
    compare(title, lambda: warm(bp.models.QP, data), warm_osqp(data), changes)


def through_cvxpy(title, build, values):
    def stepper(**options):
        problem, parameter, variable = build()

        def call(value):
            parameter.value = value
            problem.solve(**options)
            return variable.value

        return call

    ours, theirs = (partial(stepper, solver=name) for name in ("BLOCKPIVOT", "OSQP"))
    compare(f"{title}, CVXPY", ours, theirs, values)


def sweeps(rng):
    ratios = "Ratio", "Of the first two solves", "Of the later ones", "Ratio at 1e-3", "Error there"
    header("Sequence", "blockpivot", "OSQP", "Its setting", "Its error", *ratios)
    assets, membrane = portfolio(rng, 200), obstacle(50)
    appetites = np.geomspace(0.01, 3, 100)
    from_arrays("Frontier, 200 assets", assets, [{"q": t * assets["q"]} for t in appetites])
    loads = [{"q": t * membrane["q"]} for t in np.linspace(0, 2, 50)]
    from_arrays("Obstacle, 50 x 50, rising load", membrane, loads)
    C = rng.normal(size=(300, 100))
    d = C @ (rng.normal(size=100) * (rng.random(100) < 0.2)) + rng.normal(size=300)
    penalties = abs(d @ C).max() * np.geomspace(1, 1e-3, 100)
    both = np.hstack([C, -C])
    lasso = {"P": both.T @ both, "q": penalties[0] - d @ both, "lb": 0}
    from_arrays("Lasso, 300 x 100", lasso, [{"q": t - d @ both} for t in penalties])
    loops = [(plant, plant.closed_loop(rng, 200)) for plant in (Masses(6, 10), Masses(10, 30))]
    for plant, states in loops:
        title = f"Control loop, {len(plant.data()['q'])} variables"
        from_arrays(title, plant.data(), [plant.change(state) for state in states])

    def frontier():
        x, t = cp.Variable(200), cp.Parameter(nonneg=True)
        cost = cp.quad_form(x, assets["P"]) / 2 + t * (assets["q"] @ x)
        return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= 0]), t, x

    def regression():
        x, t = cp.Variable(100), cp.Parameter(nonneg=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(C @ x - d) / 2 + t * cp.norm1(x))), t, x

    through_cvxpy("Frontier, 200 assets", frontier, appetites)
    through_cvxpy("Lasso, 300 x 100", regression, penalties)
    for plant, states in loops:
        through_cvxpy(f"Control loop, {len(plant.data()['q'])} variables", plant.model, states)


def batch_time(problems, executor=None):
    runs = []
    for _ in range(3):
        start = time.perf_counter()
        for result in bp.solve_many(problems, executor) if executor else map(bp.solve, problems):
            solution(result)
        runs.append(time.perf_counter() - start)
    return min(runs)


def batches(rng):
    from distributed import Client

    def family(data, count):
        return [bp.models.QP(**data | each) for each in drifting(rng, "q", data["q"], count)]

    control = Masses(6, 30)
    steering = control.data() | control.change(rng.uniform(-1.5, 1.5, control.states))
    families = {
        "Dense QP, 20": family(gram(rng, 20), 10_000),
        "Dense QP, 200": family(gram(rng, 200), 2000),
        "Obstacle, 50 x 50": family(obstacle(50), 500),
        "Control, 450": family(steering | {"q": 0.01 * rng.normal(size=450)}, 100),
        "Dense QP, 1000": family(gram(rng, 1000), 100),
        "Obstacle, 200 x 200": family(obstacle(200), 24),
    }
    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    header("Batch", "One solve", "Two threads", "Two processes", "Two Dask workers")
    with (
        ProcessPoolExecutor(2) as processes,
        ThreadPoolExecutor(2) as threads,
        Client(host="127.0.0.1", **cluster) as client,
    ):
        for title, problems in families.items():
            alone = batch_time(problems)
            executors = threads, processes, client.get_executor(pure=False)
            gains = (f"{alone / batch_time(problems, each):.2f}" for each in executors)
            row(title, duration(alone / len(problems)), *gains)


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in (resolves, sweeps, batches):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(np.random.default_rng(0))
                print()

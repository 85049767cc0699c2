"""Re-solves against cold solves and warm-started OSQP, and batches, with one BLAS thread.

    python benchmarks/many_solves.py [resolves] [sweeps] [batches]

Every time is the total over a sequence of changes, after the first two solves. OSQP gets 1e-8, and
keeps its factorization and its last point. The times of re-solves include handing over the data.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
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

OSQP = {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 10**6, "time_limit": 10.0}
WARM_UP = 2


def timed(step, changes):
    """Return the mean time of a step, and the answers. The best of three runs counts."""
    runs = []
    while len(runs) < 3 and sum(runs) * len(changes) < 5:
        call = step()
        answers = [call(change) for change in changes[:WARM_UP]]
        start = time.perf_counter()
        answers += [call(change) for change in changes[WARM_UP:]]
        runs.append((time.perf_counter() - start) / (len(changes) - WARM_UP))
    return min(runs), np.array(answers)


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
    qp = bp.models.QP(**data)
    bounded = np.flatnonzero(np.isfinite(qp.lb) | np.isfinite(qp.ub))
    A = sp.csc_matrix(sp.vstack([sp.csr_array(qp.A), sp.eye_array(len(qp.q)).tocsr()[bounded]]))
    lower, upper = np.r_[qp.row_lb, qp.lb[bounded]], np.r_[qp.row_ub, qp.ub[bounded]]
    solver, m = osqp.OSQP(), len(qp.row_lb)
    solver.setup(sp.csc_matrix(sp.triu(qp.P)), qp.q, A, lower, upper, verbose=False, **OSQP)

    def call(change):
        if "q" in change:
            solver.update(q=change["q"])
        else:
            lower[:m], upper[:m] = change["row_lb"], change["row_ub"]
            solver.update(l=lower, u=upper)
        return solver.solve(raise_error=False).x

    return call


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
    header("Problem", "Cold", "Re-solve", "Ratio")
    ratios = []
    for title, kind, data, name in problems:
        changes = drifting(rng, name, data[name])
        again, ours = timed(lambda kind=kind, data=data: warm(kind, data), changes)

        def cold_solver(kind=kind, data=data):
            return lambda change: solution(bp.solve(kind(**data | change)))

        cold, fresh = timed(cold_solver, changes[:7])
        assert np.allclose(ours[:7], fresh, atol=1e-7 * abs(fresh).max())
        ratios.append(cold / again)
        row(title, duration(cold), duration(again), f"{ratios[-1]:.3g}")
    row("Geometric mean", "", "", f"{geometric_mean(ratios):.3g}")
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

    cold, again = (timed(partial(stepper, same), np.linspace(1, 2, 8))[0] for same in (False, True))
    row(f"Pyomo QP, {n} rows", duration(cold), duration(again), f"{cold / again:.3g}")


def compare(title, ours, theirs, changes):
    (seconds, x), (peer_seconds, peer_x) = timed(ours, changes), timed(theirs, changes)
    ratio, apart = f"{peer_seconds / seconds:.3g}", abs(x - peer_x).max() / abs(x).max()
    row(title, duration(seconds), duration(peer_seconds), ratio, f"{apart:.0e}")


def from_arrays(title, data, changes):
    compare(title, lambda: warm(bp.models.QP, data), lambda: warm_osqp(data), changes)


def through_cvxpy(title, build, values):
    def stepper(**options):
        problem, parameter, variable = build()

        def call(value):
            parameter.value = value
            problem.solve(**options)
            return variable.value

        return call

    ours, theirs = {"solver": "BLOCKPIVOT"}, {"solver": "OSQP", "polishing": False, **OSQP}
    compare(f"{title}, CVXPY", lambda: stepper(**ours), lambda: stepper(**theirs), values)


def sweeps(rng):
    header("Sequence", "blockpivot", "OSQP", "Ratio", "Largest difference")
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

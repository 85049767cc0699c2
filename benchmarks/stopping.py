"""Measure how long each method goes on after its time limit, and after Ctrl-C.

    python benchmarks/stopping.py [name filter]

Both come after half a second, on a problem that takes the method longer if there is one.
"""

import os
import signal
import sys
import threading
import time
from functools import partial

import numpy as np
import scipy.sparse as sp
from harness import duration, header, row
from scipy.optimize import Bounds, NonlinearConstraint, rosen, rosen_der
from threadpoolctl import threadpool_limits

import blockpivot as bp
from blockpivot.models import LCP, LP, QP
from support.bilevel import random_linear
from support.frames import tall_plan
from support.generators import bands, grid_laplacian

AFTER = 0.5


def problems(rng):
    """Yield problems for `solve`. A method runs on the first that it accepts."""
    plate = grid_laplacian(150, 150) @ grid_laplacian(150, 150)
    yield LCP(plate, rng.uniform(-0.95, 1.05, plate.shape[0]))
    yield LCP(grid_laplacian(400, 400), -rng.random(160_000))
    A = rng.normal(size=(500, 1000))
    yield LP(rng.random(1000), A=A, row_lb=A.sum(axis=1), row_ub=A.sum(axis=1), lb=0)
    total = {"row_lb": 1e4, "row_ub": 1e4, "lb": 0}
    yield QP(sp.eye_array(10**6), rng.normal(size=10**6), A=np.ones((1, 10**6)), **total)
    beam = bands([1, -4, 6.001, -4, 1], 50_000)
    yield QP(beam, rng.normal(size=50_000), A=np.ones((1, 50_000)), **total)
    m, d = 20_000, rng.normal(size=20_000)
    fit = sp.hstack([rng.normal(size=(m, 100)), sp.eye_array(m), -sp.eye_array(m)])
    lb = np.r_[np.full(100, -np.inf), np.zeros(2 * m)]
    yield LP(1.0 * np.isfinite(lb), A=fit, row_lb=d, row_ub=d, lb=lb)
    yield random_linear(0, 120, 120, 120)


def calls(rng):
    seen = set()
    for problem in problems(rng):
        for method in bp.methods(problem):
            if method not in seen:
                seen.add(method)
                yield method, partial(bp.solve, problem, method=method)
    cube = grid_laplacian(40, 40, 40)
    yield "auto, 3-D factor", partial(bp.solve_lcp, cube @ cube, -np.ones(40**3))
    root = rng.normal(size=(6000, 60))
    dense = root @ root.T + 0.01 * np.eye(6000)
    yield "auto, dense factor", partial(bp.solve_qp, dense, -dense @ rng.random(6000), lb=0)
    frame = tall_plan(100, 30).frame()
    yield "pushover", partial(bp.pushover, frame)
    yield "holonomic", partial(bp.holonomic, frame, 1.0)
    yield "nmf", partial(bp.nmf, rng.random((3000, 2000)), 30)
    membrane = grid_laplacian(80, 80), rng.random(6400)
    yield "path of an LCP", partial(bp.solution_path, LCP(*membrane), q=-1)
    yield "path of a QP", partial(bp.solution_path, QP(*membrane, lb=0), q=-1)
    ball = NonlinearConstraint(lambda x: x @ x, 0, 100, jac=lambda x: 2 * x)
    yield "filter", partial(bp.minimize, rosen, np.zeros(300), jac=rosen_der, constraints=ball)
    yield "filter, sampled", partial(bp.minimize, rosen, np.zeros(30), bounds=Bounds(-2, 2))
    yield "josephy_newton", partial(bp.solve_mcp, lambda x: -1 - np.roll(x, 1) ** 2, np.ones(300))


def overrun(call):
    start = time.perf_counter()
    result = call()
    return max(time.perf_counter() - start - AFTER, 0), result


def with_ctrl_c(call):
    timer = threading.Timer(AFTER, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        return call()
    except KeyboardInterrupt:
        return None
    finally:
        timer.cancel()


def main():
    header("Method", "Past the limit", "Status", "Past Ctrl-C", "Status", "Has a point")
    delays = []
    for name, call in calls(np.random.default_rng(0)):
        if sys.argv[1:] and sys.argv[1] not in name:
            continue
        late, limited = overrun(partial(call, time_limit=AFTER))
        later, stopped = overrun(partial(with_ctrl_c, call))
        status = "raised" if stopped is None else stopped.status
        has_point = all(getattr(each, "x", 0) is not None for each in (limited, stopped))
        delays.append(max(late, later))
        row(name, duration(late), limited.status, duration(later), status, "yes" * has_point)
    print(
        f"\n{len(delays)} methods: median {duration(np.median(delays))}, worst "
        f"{duration(max(delays))}"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

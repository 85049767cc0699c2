"""Race HiGHS on sparse LPs with thousands of rows, with one thread each.

    python benchmarks/sparse_lps.py [--names ...] [--scale 1] [--limit 60]

HiGHS runs its default, the dual simplex method, to 1e-9. A ratio is its time over ours. An answer
that is not optimal, or whose value differs from HiGHS's by 1e-7, counts as the limit.
"""

import argparse
from functools import partial

import numpy as np
import peers
import scipy.sparse as sp
from collections_race import blockpivot
from harness import duration, geometric_mean, header, row, timed_in_child
from threadpoolctl import threadpool_limits

INF = np.inf


def program(costs, blocks, row_limits, lb=0.0, ub=INF):
    """`row_limits` has a lower and an upper limit for each row of blocks."""
    A, n = sp.block_array(blocks, format="csr"), len(costs)
    heights = [next(each for each in line if each is not None).shape[0] for line in blocks]
    row_lb, row_ub = (
        np.concatenate([np.full(h, each, float) for h, each in zip(heights, side, strict=True)])
        for side in zip(*row_limits, strict=True)
    )
    bounds = {"lb": np.full(n, lb, float), "ub": np.full(n, ub, float)}
    return {
        "P": sp.csr_array((n, n)),
        "q": costs,
        "A": A,
        "row_lb": row_lb,
        "row_ub": row_ub,
    } | bounds


def grid_differences(side):
    step, same = (
        sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side),
        sp.eye_array(side),
    )
    return sp.vstack([sp.kron(step, same), sp.kron(same, step)])


def grid_flow(rng, scale):
    edges = grid_differences(int(80 * scale**0.5)).T
    arcs = sp.hstack([edges, -edges])
    supply = arcs @ rng.integers(0, 3, arcs.shape[1])
    return program(rng.uniform(1, 10, arcs.shape[1]), [[arcs]], [(supply, supply)], ub=5)


def multicommodity(rng, scale):
    edges, goods = grid_differences(int(16 * scale**0.5)).T, 10
    arcs = sp.hstack([edges, -edges])
    count = arcs.shape[1]
    flows = rng.random((goods, count)) * (rng.random((goods, count)) < 0.2)
    supply = (flows @ arcs.T).ravel()
    blocks = [[sp.kron(sp.eye_array(goods), arcs)], [sp.hstack([sp.eye_array(count)] * goods)]]
    limits = [(supply, supply), (-INF, flows.sum(axis=0) + 0.2)]
    return program(rng.uniform(1, 10, goods * count), blocks, limits)


def production(rng, scale):
    """Make, store or backlog 40 products on 8 machines, period by period."""
    products, periods = 40, int(150 * scale)
    size, same = products * periods, sp.eye_array(products * periods)
    stock = sp.eye_array(size, k=-products) - same
    hours = sp.random_array((8, products), density=0.3, rng=rng)
    demand = rng.uniform(0, 10, size)
    capacity = np.tile(5.5 * hours.sum(axis=1), periods)
    costs = np.r_[rng.uniform(1, 3, size), np.full(size, 0.1), np.full(size, 2.0)]
    blocks = [[same, stock, -stock], [sp.kron(sp.eye_array(periods), hours), None, None]]
    return program(costs, blocks, [(demand, demand), (-INF, capacity)])


def storage(rng, scale):
    """Choose the sizes of a wind farm, a gas plant and a battery, and run them hour by hour."""
    hours = int(2000 * scale)
    same, ones = sp.eye_array(hours), sp.csr_array(np.ones((hours, 1)))
    wind = sp.csr_array(np.sin(np.cumsum(rng.normal(0, 0.2, (hours, 1)), axis=0)) ** 2)
    load = 1 + 0.3 * np.sin(np.arange(hours) * np.pi / 12) + rng.normal(0, 0.05, hours)
    blocks = [  # the three sizes; gas, charge, discharge and level
        [wind, None, None, same, -same, same, None],
        [None, None, None, None, 0.9 * same, -same, sp.eye_array(hours, k=-1) - same],
        [None, -ones, None, same, None, None, None],
        [None, None, -ones, None, None, None, same],
    ]
    costs = np.r_[hours * np.array([0.2, 0.1, 0.01]), np.ones(hours), np.zeros(3 * hours)]
    return program(costs, blocks, [(load, INF), (0, 0), (-INF, 0), (-INF, 0)])


def facility_location(rng, scale):
    sites, clients = 40, int(200 * scale)
    distances = np.linalg.norm(rng.random((clients, 1, 2)) - rng.random((sites, 2)), axis=2)
    served = sp.kron(sp.eye_array(clients), np.ones((1, sites)))
    opened = sp.vstack([sp.eye_array(sites)] * clients)
    blocks = [[served, None], [sp.eye_array(sites * clients), -opened]]
    return program(np.r_[distances.ravel(), np.full(sites, 2.0)], blocks, [(1, 1), (-INF, 0)], ub=1)


def covering(rng, scale):
    items = int(1000 * scale)
    places = np.repeat(np.arange(items), 6), rng.integers(0, 2 * items, 6 * items)
    sets = sp.coo_array((np.ones(6 * items), places), (items, 2 * items))
    return program(rng.integers(1, 5, 2 * items).astype(float), [[sets]], [(1, INF)])


def l1_denoising(rng, scale):
    side = 5 * int(8 * scale**0.5)
    image = np.kron(rng.random((5, 5)), np.ones((side // 5,) * 2)).ravel()
    image += rng.laplace(0, 0.1, side**2)
    terms = sp.vstack([sp.eye_array(side**2), grid_differences(side)])
    same = sp.eye_array(terms.shape[0])
    targets = np.r_[image, np.zeros(terms.shape[0] - side**2)]
    costs = np.r_[np.zeros(side**2), np.ones(terms.shape[0])]
    return program(costs, [[terms, same], [-terms, same]], [(targets, INF), (-targets, INF)], -INF)


MODELS = {
    model.__name__: model
    for model in (
        grid_flow, multicommodity, production, storage, facility_location, covering, l1_denoising
    )
}  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--names", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of rows")
    parser.add_argument("--limit", type=float, default=60.0, help="seconds for each solve")
    arguments = parser.parse_args()
    limit, ratios = arguments.limit, []
    header("Model", "Rows", "Variables", "HiGHS", "blockpivot", "Ratio")
    for name in arguments.names:
        lp = MODELS[name](np.random.default_rng(1), arguments.scale)
        runs = [
            timed_in_child(partial(each, lp, limit), limit) for each in (peers.highs, blockpivot)
        ]
        solved = [bool(run.answer) and run.answer[3] == "optimal" for run in runs]
        if all(solved):
            solved[1] = np.isclose(*(lp["q"] @ run.answer[0] for run in runs), rtol=1e-7)
        theirs, ours = np.where(solved, [run.seconds for run in runs], limit)
        ratios.append(theirs / ours)
        row(name, *lp["A"].shape, duration(theirs), duration(ours), f"{ratios[-1]:.2f}")
    print(f"\nGeometric mean {geometric_mean(ratios):.2f}, least {min(ratios):.2f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

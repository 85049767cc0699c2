"""Every example runs from a folder of its own, as a user would run it."""

import re
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize as so

from support.scripts import run_script

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, folder, *arguments):
    done = run_script(EXAMPLES / name, arguments, folder, timeout=300)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\b(optimal|locallyOptimal|collapse|Verified: True)\b", done.stdout), (
        done.stdout
    )
    return done.stdout


def numbers_after(label, output):
    line = re.search(rf"^\s*{label}\s(.*)$", output, re.MULTILINE)
    return [float(word) for word in line[1].split()]


def numbers(pattern, output):
    return [float(word) for word in re.findall(pattern, output)]


def check_unmixing(folder):
    output = run("nonnegative_least_squares.py", folder)
    rows = [numbers_after(dye, output) for dye in ("lemon", "amber", "scarlet", "violet", "blue")]
    for true, _, amount, dual in rows:
        assert amount == pytest.approx(true, abs=0.02)
        assert min(amount, dual) == 0
    assert any(dual > 0 for *_, dual in rows)


def check_obstacle(folder):
    output = run("obstacle.py", folder, "membrane.png")
    assert "verified: True" in output
    assert 0 < numbers_after("area in contact:", output)[0] < 1
    assert (folder / "membrane.png").read_bytes().startswith(b"\x89PNG")


def check_option(folder):
    output = run("american_option.py", folder)
    value, tree = numbers_after("100", output)
    assert value == pytest.approx(tree, abs=0.005)
    assert numbers_after("70", output)[0] == 30  # so deep in the money that it is exercised


def check_truss(folder):
    output = run("three_bar_truss.py", folder)
    assert numbers_after("3", output.replace("yield  right", ""))[0] == pytest.approx(
        177.5 * (1 + 2**0.5), 1e-5
    )


def check_portal(folder):
    output = run("portal_frame.py", folder)
    assert output.count(f"{6 * 464 / 800:.6f}") == 3  # the combined mechanism, by all three routes


def check_tall_frame(folder):
    assert "Verified: True" in run("tall_frame.py", folder, "frame.png")
    assert (folder / "frame.png").read_bytes().startswith(b"\x89PNG")


def check_contact(folder):
    output = run("contact.py", folder, "contact.png")
    found, hertz = numbers_after("peak pressure:", output.replace("MPa; Hertz gives", ""))
    assert found == pytest.approx(hertz, rel=0.01)
    assert numbers_after("lift:", output.replace("mm", ""))[0] > 0
    assert output.count("optimal") == 5 and output.count("no equilibrium") == 1


def check_plate(folder):
    found, exact = numbers_after(
        "limit load:", run("perforated_plate.py", folder).replace("exact", "")
    )
    assert found == pytest.approx(exact, rel=0.005)


def check_cylinder(folder):
    output = run("thick_cylinder.py", folder)
    assert numbers(r"limit pressure: (\S+)", output)[0] == pytest.approx(
        2 / 3**0.5 * np.log(2), rel=0.005
    )
    assert "Verified: True" in output


def check_cournot(folder):
    outputs = numbers_after("outputs", run("cournot.py", folder))
    assert outputs == [36.933, 41.818, 43.707, 42.659, 39.179]  # as published


def check_traffic(folder):
    before, after = re.findall(r"takes (\S+) minutes", run("traffic.py", folder))
    assert float(before) == pytest.approx(11.5 + 45 * (1 + 0.15 / 256), abs=0.01)
    assert float(after) > float(before)


def check_tolls(folder):
    assert "revenue 4800" in run("toll_setting.py", folder)  # 6 from each of 800 drivers


def check_frontier(folder):
    assert "no solution beyond 0.0775" in run("efficient_frontier.py", folder)  # the best two funds


def check_lasso(folder):
    entered = re.findall(r"feature +(\d+) enters", run("lasso_path.py", folder))
    assert set(entered) == {"2", "7", "11", "23"}


def check_frame_sizing(folder):
    """Any mechanism bounds the collapse load, so a design that attains its best is optimal."""

    def mechanism(Mp):
        """Both storeys sway on hinges at the feet, and on two in each beam, placed worst."""
        beams = [18 * np.sqrt(M * q) - q * 9**2 / 2 for M, q in zip(Mp[1:], (45, 25), strict=True)]
        return (2 * Mp[0] + sum(beams)) / (4 + 8)

    def best(budget):
        def room(Mp):
            return [budget - [16, 9, 9] @ (40 + (Mp / 60) ** 2), *(Mp[0] - 1.3 * Mp[1:])]

        limits = {"constraints": {"type": "ineq", "fun": room}, "options": {"maxiter": 200}}
        return so.minimize(lambda Mp: -mechanism(Mp), [400] * 3, tol=1e-10, **limits).x

    output, design = run("frame_sizing.py", folder), best(3500)
    assert numbers(r"(\S+) kNm", output) == pytest.approx(design, abs=0.06)
    assert numbers(r"wind: (\S+)", output) == pytest.approx([mechanism(design)], abs=0.01)
    gain = 100 * (mechanism(best(3501)) - mechanism(best(3499))) / 2
    assert numbers(r"would add (\S+)", output) == pytest.approx([gain], abs=0.01)


def check_interdiction(folder):
    """The largest flow is the least cut, and the best attack on a cut closes its cheapest arcs."""
    arcs = {"sa": (10, 3), "sb": (8, 3), "ab": (3, 1), "ac": (9, 2)}
    arcs |= {"bd": (12, 1), "cd": (4, 1), "ct": (7, 4), "dt": (14, 4)}

    def left_of_cut(inside, budget):
        cut, left = [arcs[i + j] for i, j in arcs if i in inside and j not in inside], 0
        for capacity, cost in sorted(cut, key=lambda arc: arc[1]):
            closed = min(capacity, budget / cost)
            left, budget = left + capacity - closed, budget - closed * cost
        return left

    cuts = ["s" + "".join(nodes) for nodes in product(*((node, "") for node in "abcd"))]
    flows = [min(left_of_cut(cut, budget) for cut in cuts) for budget in (0, 6, 14, 30)]
    output = run("interdiction.py", folder)
    assert numbers(r"optimal, flow (\S+)\. ", output) == pytest.approx(flows)


def check_portfolio(folder):
    rng, sector = np.random.default_rng(1), np.repeat(np.arange(4), 50)
    members, market = np.eye(4)[sector].T, rng.uniform(0.08, 0.2, 200)
    own_risk = rng.uniform(0.1, 0.3, 200)
    expected = np.array([0.04, 0.05, 0.06, 0.1])[sector] + rng.normal(0, 0.02, 200)
    w = cp.Variable(200, bounds=[0, 0.05])
    risks = cp.hstack([market @ w, 0.1 * members @ w, cp.multiply(own_risk, w)])
    caps, target = members @ w <= 0.35, expected @ w >= 0.1
    peer = cp.Problem(cp.Minimize(cp.sum_squares(risks)), [cp.sum(w) == 1, caps, target])
    peer.solve(solver="CLARABEL", time_limit=30, tol_gap_abs=1e-12, tol_gap_rel=1e-12)

    output = run("portfolio.py", folder)
    assert numbers(r"volatility (\S+)%", output) == pytest.approx([100 * peer.value**0.5], abs=6e-3)
    assert numbers(r"(\d+) of 200", output) == [(w.value > 1e-6).sum()]
    assert numbers(r" (\S+)% +-?\d", output) == pytest.approx(100 * members @ w.value, abs=0.06)
    assert numbers(r"% +(-?\d\S+)", output) == pytest.approx(caps.dual_value, abs=1e-5)
    assert numbers(r"adds (\S+)", output) == pytest.approx([target.dual_value / 100], abs=1e-5)
    assert expected.max() < 0.2 and "20% is infeasible" in output


def check_spatial_prices(folder):
    """Solve for trade along plains > valley > coast > islands, from which nobody deviates."""

    def market(p):
        prices = np.array([p, p + 18, p + 38, 1.1 * (p + 38) + 15])
        costs, rises = np.array([120, 150, 210, 320]), np.array([0.1, 0.2, 0.4, 0.9])
        outputs = np.clip((prices - costs) / rises, 0, [1200, 300, 250, 80])
        return prices, outputs, outputs - ([400, 450, 900, 380] - prices * [0.8, 0.9, 1.5, 0.7])

    prices, outputs, surpluses = market(so.brentq(lambda p: market(p)[2].sum(), 0, 500))
    # The direct railway costs 25 and the chain 38, so it is full, and the other two routes idle.
    chain = surpluses.cumsum()[:3] - [350, 350, 0]
    assert ((chain > 0) & (chain < [500, 400, 300])).all()
    assert 1.1 * prices[1] + 48 > prices[3] and prices[2] + 25 > prices[0]

    output = run("spatial_price_equilibrium.py", folder)
    found = np.array([numbers_after(k, output) for k in ("plains", "valley", "coast", "islands")])
    assert found[:, 0] == pytest.approx(prices, abs=0.006)
    assert found[:, 1] == pytest.approx(outputs, abs=0.06)
    flows = [chain[0], 350, chain[1], 0, chain[2], 0]
    assert numbers(r"> \w+ +(\S+)", output) == pytest.approx(flows, abs=0.06)
    assert numbers_after("plains > coast", output)[2] == 25 - 38


def check_tariff(folder):
    """Try each way in which the household's use can lie at zero, at its fuse or in between."""
    others, habit = np.array([2, 1.5, 3, 5, 6, 3.5]), np.array([0.2, 0, 1, 2.5, 3, 1.3])
    use, tariff = cp.Variable(6, bounds=[0, 2]), cp.Variable(6, bounds=[20, 35])
    empty, full = cp.Parameter(6), cp.Parameter(6)
    floors, fuses = cp.Variable(6, nonneg=True), cp.Variable(6, nonneg=True)
    slope = cp.multiply(empty, floors) - cp.multiply(full, fuses) + cp.Variable()
    household = [tariff + 8 * (use - habit) == slope, use >= 2 * full, use <= 2 - 2 * empty]
    piece = cp.Problem(
        cp.Minimize(cp.sum_squares(others + use)),
        [*household, cp.sum(use) == habit.sum(), cp.mean(tariff) == 25],
    )
    plans = []
    for sides in map(np.array, product([-1, 0, 1], repeat=6)):
        if (sides < 0).sum() <= 2 and (sides > 0).sum() <= 4:  # else the total cannot be 8
            empty.value, full.value = 1.0 * (sides < 0), 1.0 * (sides > 0)
            plans.append((piece.solve(solver="CLARABEL", time_limit=30), use.value))
    plan = min(plans, key=lambda each: each[0])[1]

    output = run("tariff.py", folder)
    assert numbers_after("use", re.sub(r"[][]", "", output)) == pytest.approx(plan, abs=0.006)
    assert numbers(r"to (\S+) kW", output) == pytest.approx([max(others + plan)], abs=0.006)


def check_bidding(folder):
    """Clear the market for bids just below each rival's cost, and at the cap."""
    costs, sizes = np.array([18, 35, 12, 28, 45, 80]), [150, 90, 160, 100, 60, 200]
    at_bus, demand = np.eye(3)[:, [0, 2, 0, 1, 2, 2]], np.array([60, 90, 250])
    flows = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]]) / 3  # in a ring of equal lines

    def profit(bids):
        rows = np.vstack([flows, -flows])
        cleared = so.linprog(
            np.append(bids, costs[2:]),
            rows @ at_bus,
            np.tile([120, 120, 80], 2) + rows @ demand,
            np.ones((1, 6)),
            [demand.sum()],
            [(0, size) for size in sizes],
            options={"time_limit": 10},
        )
        prices = cleared.eqlin.marginals + cleared.ineqlin.marginals @ rows
        return ((prices @ at_bus - costs) * cleared.x)[:2].sum()

    best = max(map(profit, product(np.array([12, 28, 45, 80, 100]) - 1e-6, repeat=2)))
    output = run("strategic_bidding.py", folder)
    assert numbers(r"profit (\d+)", output) == pytest.approx([profit(costs[:2]), best], abs=0.51)


CHECKS = {
    "strategic_bidding.py": check_bidding,
    "frame_sizing.py": check_frame_sizing,
    "interdiction.py": check_interdiction,
    "portfolio.py": check_portfolio,
    "spatial_price_equilibrium.py": check_spatial_prices,
    "tariff.py": check_tariff,
    "efficient_frontier.py": check_frontier,
    "lasso_path.py": check_lasso,
    "cournot.py": check_cournot,
    "traffic.py": check_traffic,
    "toll_setting.py": check_tolls,
    "three_bar_truss.py": check_truss,
    "portal_frame.py": check_portal,
    "tall_frame.py": check_tall_frame,
    "contact.py": check_contact,
    "perforated_plate.py": check_plate,
    "thick_cylinder.py": check_cylinder,
    "nonnegative_least_squares.py": check_unmixing,
    "obstacle.py": check_obstacle,
    "american_option.py": check_option,
}


@pytest.mark.parametrize("name", sorted({*CHECKS, *(path.name for path in EXAMPLES.glob("*.py"))}))
def test_example(name, tmp_path):
    CHECKS[name](tmp_path)  # a new example needs a check of its numbers

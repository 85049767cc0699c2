"""Price an American put, and find when to exercise it.

The option is worth at least its payoff, and obeys the Black-Scholes equation wherever it is worth
more. Each implicit time step is therefore a linear complementarity problem. The exercise region
moves little between steps, so the previous result is an excellent warm start.
"""

import numpy as np
import scipy.sparse as sp

import blockpivot as bp

STRIKE, RATE, VOLATILITY, YEARS = 100.0, 0.05, 0.25, 1.0
SPOTS = [70.0, 80.0, 90.0, 100.0, 110.0, 120.0]
NODES, STEPS = 1600, 1000
HIGHEST_PRICE = 4 * STRIKE
AGREEMENT = 0.005  # both methods have a discretisation error of a fifth of a cent or less


def implicit_step_matrix(step):
    """Return I - step L, for the Black-Scholes operator L on prices 0, h, 2h, ...

    The row of price 0 needs no boundary condition. Beyond the last node the put is worthless.
    """
    node = np.arange(NODES)
    diffusion, drift = (VOLATILITY * node) ** 2 / 2, RATE * node / 2
    bands = [(diffusion - drift)[1:], -2 * diffusion - RATE, (diffusion + drift)[:-1]]
    return (sp.eye_array(NODES) - step * sp.diags_array(bands, offsets=[-1, 0, 1])).tocsr()


def finite_differences():
    """Return the prices, today's values, the exercise boundary at each step, and the pivots."""
    prices = HIGHEST_PRICE * np.arange(NODES) / NODES
    payoff = np.maximum(STRIKE - prices, 0)
    matrix = implicit_step_matrix(YEARS / STEPS)

    values, result, boundary, pivots = payoff, None, [], 0
    for _ in range(STEPS):
        result = bp.solve_lcp(matrix, -values, lb=payoff, warm_start=result)
        if result.status != "optimal":
            raise SystemExit(f"status: {result.status}. {result.message}")
        values = result.x
        boundary.append(prices[(values == payoff) & (payoff > 0)].max())
        pivots += result.iterations
    return prices, values, boundary, pivots


def binomial_tree(spot, steps=4000):
    """Return the value by the tree of Cox, Ross and Rubinstein, as an independent check."""
    up, growth = np.exp(VOLATILITY * np.sqrt(YEARS / steps)), np.exp(RATE * YEARS / steps)
    chance = (growth - 1 / up) / (up - 1 / up)
    prices = spot * up ** np.arange(-steps, steps + 1, 2)
    values = np.maximum(STRIKE - prices, 0)
    for _ in range(steps):
        prices = prices[:-1] * up
        held = (chance * values[1:] + (1 - chance) * values[:-1]) / growth
        values = np.maximum(held, STRIKE - prices)
    return values[0]


def main():
    prices, values, boundary, pivots = finite_differences()
    print(f"status: optimal in all {STEPS} steps, with {pivots / STEPS:.2f} pivots a step")

    ours = np.interp(SPOTS, prices, values)
    tree = np.array([binomial_tree(spot) for spot in SPOTS])
    print(f"\n{'spot':>6}{'put value':>12}{'binomial tree':>15}")
    for spot, value, check in zip(SPOTS, ours, tree, strict=True):
        print(f"{spot:>6.0f}{value:>12.4f}{check:>15.4f}")
    difference = abs(ours - tree).max()
    print(f"largest difference: {difference:.4f}")

    print(f"\n{'years left':>10}{'exercise at or below':>22}")
    for step in (STEPS, STEPS // 2, STEPS // 4, STEPS // 10, STEPS // 100):
        print(f"{YEARS * step / STEPS:>10.2f}{boundary[step - 1]:>22.2f}")
    if difference > AGREEMENT:
        raise SystemExit("the two methods disagree")


if __name__ == "__main__":
    main()

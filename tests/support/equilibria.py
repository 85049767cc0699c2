"""Classic nonlinear complementarity problems, x >= 0 against F(x) >= 0, with their usual starts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Equilibrium:
    F: Callable
    starts: list
    solutions: list
    """As published; empty if they are not isolated."""
    lb: object = 0.0
    ub: object = np.inf
    spread: float = 10.0
    """Random starts lie within this distance above zero."""

    def jacobian(self, x):
        """By complex steps, which are exact to rounding."""
        return np.array([self.F(x + 1e-200j * e).imag / 1e-200 for e in np.eye(len(x))]).T

    def all_starts(self, count):
        rng = np.random.default_rng(0)
        return [*self.starts, *rng.uniform(0, self.spread, (count, len(self.starts[0])))]

    def error(self, x):
        return abs(x - np.clip(x - self.F(x), self.lb, self.ub)).max()


def kojima(second, third):
    def F(x):
        a, b, c, d = x
        return np.array(
            [
                3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
                2 * a * a + a + b * b + second * c + 2 * d - 2,
                3 * a * a + a * b + 2 * b * b + 2 * c + third[0] * d - third[1],
                a * a + 3 * b * b + 2 * c + 3 * d - 3,
            ]
        )

    return F


def cournot(costs, sizes, powers, elasticity):
    def F(q):
        price = (5000 / q.sum()) ** (1 / elasticity)
        return (
            costs + (q / sizes) ** (1 / np.array(powers)) - price * (1 - q / (elasticity * q.sum()))
        )

    return F


def walras(share, labour, capital):
    def F(x):
        output, price, wage, rent = x
        income = labour * wage + capital * rent
        return np.array(
            [wage + rent - price, output - share * income / price,
             labour - output - (1 - share) * income / wage, capital - output]
        )  # fmt: skip

    return F


def shifted_walras(x):
    a, b, c, d = x
    return np.array(
        [c + d - b, a - (4.5 * c + 2.7 * d) / (b + 1), 5 - a - (0.5 * c + 0.3 * d) / (c + 1), 3 - a]
    )


def watson(x):
    shifted = x - np.arange(-1, 4)
    return 2 * shifted * np.exp(shifted @ shifted)


def rosen_suzuki(v):
    x, y = v[:4], v[4:]
    squares = np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    linear = np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    gradient = 2 * np.array([1, 1, 2, 1]) * x + [-5, -5, -21, 7] + y @ (2 * squares * x + linear)
    return np.append(gradient, [8, 10, 5] - squares @ x**2 - linear @ x)


def exponential_chain(x):
    a, b, c, d, e, f, g, h = x
    return np.array(
        [-0.8 + d * np.exp(a) + f, -d + e * np.exp(b) + g, 0.2 - e + h,
         b - np.exp(a), c - np.exp(b), 100 - a, 100 - b, 10 - c]
    )  # fmt: skip


def scarf(x):
    """Three traders each own a good, and want it and the next alike. Prices add up to 1."""
    p = x[:3]
    demand = p / (p + np.roll(p, -1))
    return np.append(1 - demand - np.roll(demand, 1) - x[3], p.sum() - 1)


def shoven_whalley(x):
    outputs, prices, (rent, wage) = x[:2], x[2:4], x[4:]
    scale, labour, sigma = np.array([[1.5, 2], [0.6, 0.7], [2, 0.5]])
    costs = (labour**sigma * wage ** (1 - sigma) + (1 - labour) ** sigma * rent ** (1 - sigma)) ** (
        1 / (1 - sigma)
    ) / scale
    demand = 0
    for tastes, s, income in (([0.5, 0.5], 1.5, 25 * rent), ([0.3, 0.7], 0.75, 60 * wage)):
        demand = demand + income * np.array(tastes) / prices**s / (tastes @ prices ** (1 - s))
    used = (
        outputs @ ((w * scale * costs / p) ** sigma / scale)
        for w, p in ((1 - labour, rent), (labour, wage))
    )
    return np.concatenate([costs - prices, outputs - demand, [25, 60] - np.array(list(used))])


def hansen_koopmans(discount):
    needs = np.array([[2] * 10, [3, 3, 2, 2, 1, 1, 1, 0.5, 1, 0.5]])
    leaves = np.array(
        [[1.5] * 6 + [4, 3, 1.5, 1.5], [2.7, 2.7, 1.8, 1.8, 0.9, 0.9, 0.9, 0.4, 2, 1.5]]
    )
    resources = np.array([[1] * 10, [0.5, 1.5, 1.5, 0.5, 0.5, 1.5, 1.5, 0.5, 0.5, 1.5]])
    goods = np.pad(
        [[1, 2.5, 0, 0, 0, 0], [0, 0, 2.5, 1, 0, 0], [0, 0, 0, 0, 2, 3]], ((0, 0), (0, 4))
    )

    def F(v):
        x, y, u = v[:10], v[10:12], v[12:]
        consumed = goods @ x
        marginal = 0.2 * np.prod(consumed**0.2) / consumed @ goods
        profit = y @ (needs - discount * leaves) + u @ resources - marginal
        return np.concatenate([profit, (leaves - needs) @ x, 0.8 - resources @ x])

    return F


def bratu(u):
    """The membrane of Miersemann and Mittelmann under a ceiling, on 20 points."""
    padded = np.pad(u, 1)
    return (2 * u - padded[2:] - padded[:-2]) * 21**2 - 4 * np.exp(u)


_KOJIMA_STARTS = [
    [0] * 4,
    [1] * 4,
    [100] * 4,
    [1, 0, 1, 0],
    [1, 0, 0, 0],
    [0, 1, 1, 0],
    [0, 1, 0, 1],
]
_ROOT = [1.5**0.5, 0, 0, 0.5]
_NUMERAIRE = {"lb": np.array([0, 1.0, 0, 0]), "ub": np.array([np.inf, 1, np.inf, np.inf])}
_HANSEN_STARTS = [[0.3] * 10 + [0] * 4, [1] * 14]
EQUILIBRIA = {
    "Kojima-Shindo": Equilibrium(kojima(10, (9, 9)), _KOJIMA_STARTS, [_ROOT, [1, 0, 3, 0]]),
    "Josephy": Equilibrium(kojima(3, (3, 1)), _KOJIMA_STARTS, [_ROOT]),
    "Cournot, 5 firms": Equilibrium(
        cournot([10, 8, 6, 4, 2], 5, [1.2, 1.1, 1, 0.9, 0.8], 1.1),
        [[10] * 5, [1] * 5],
        [[36.933, 41.818, 43.707, 42.659, 39.179]],
        spread=100,
    ),
    "Cournot, 10 firms": Equilibrium(
        cournot(
            [5, 3, 8, 5, 1, 3, 7, 4, 6, 3],
            0.1,
            [1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75],
            1.2,
        ),
        [[1] * 10, [10] * 10],
        [[7.442, 4.098, 2.591, 0.935, 17.949, 4.098, 1.305, 5.590, 3.222, 1.677]],
    ),
    "Mathiesen, a": Equilibrium(
        walras(0.75, 1, 0.5), [[1] * 4], [[0.5, 1, 1 / 3, 2 / 3]], **_NUMERAIRE
    ),
    "Mathiesen, b": Equilibrium(walras(0.9, 5, 3), [[1] * 4], [[3, 1, 1 / 6, 5 / 6]], **_NUMERAIRE),
    "Mathiesen, shifted": Equilibrium(shifted_walras, [[1] * 4, [100, 1, 15, 4]], []),
    "Hansen-Koopmans, 0.7": Equilibrium(hansen_koopmans(0.7), _HANSEN_STARTS, [], spread=1),
    "Hansen-Koopmans, 0.9": Equilibrium(hansen_koopmans(0.9), _HANSEN_STARTS, [], spread=1),
    "Billups": Equilibrium(lambda x: (x - 1) ** 2 - 1.01, [[0], [3]], [[1 + 1.01**0.5]], spread=3),
    "Yamashita-Fukushima": Equilibrium(lambda x: (x - 1) ** 3 - 1, [[0], [1], [10]], [[2]]),
    "Watson": Equilibrium(watson, [[0] * 5, [1] * 5, [2] * 5], [[0, 0, 1, 2, 3]], spread=3),
    "Rosen-Suzuki": Equilibrium(
        rosen_suzuki, [[0] * 7], [[0, 1, 2, -1, 1, 0, 2]], lb=np.repeat([-np.inf, 0], [4, 3])
    ),
    "Hock-Schittkowski 66": Equilibrium(
        exponential_chain,
        [[0, 1.05, 2.9, 0, 0, 0, 0, 0], [0] * 8],
        [[0.1841, 1.2022, 3.3273, 0.6655, 0.2, 0, 0, 0]],
        spread=3,
    ),
    "Scarf": Equilibrium(
        scarf, [[0.5, 0.3, 0.2, 0]], [[1 / 3] * 3 + [0]], np.array([0, 0, 0, -np.inf]), spread=1
    ),
    "Shoven-Whalley": Equilibrium(
        shoven_whalley,
        [[1] * 6],
        [[24.942, 54.378, 1.399, 1.093, 1.373, 1]],
        np.array([0, 0, 0, 0, 0, 1.0]),
        np.array([np.inf] * 5 + [1]),
    ),
    "Bratu obstacle": Equilibrium(bratu, [[0] * 20], [], ub=2.0, spread=2),
}

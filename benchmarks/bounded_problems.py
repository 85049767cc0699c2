"""Seeded bounded LCPs for the race."""

from dataclasses import dataclass
from functools import partial

import harness  # noqa: F401  (puts the tests' support package on the path)
import numpy as np

from support.data import DATA, load_matrix
from support.generators import bands, grid_laplacian


@dataclass
class Problem:
    M: object
    q: np.ndarray
    lb: object = 0.0
    ub: object = np.inf
    symmetric: bool = True
    design: tuple | None = None
    """C and d, if M = C'C and q = -C'd."""


def _mesh(side, dimensions):
    line = np.arange(1, side + 1) / (side + 1)
    return [axis.ravel() for axis in np.meshgrid(*[line] * dimensions, indexing="ij")]


def obstacle(side, dimensions):
    """A membrane that sags onto an uneven floor, and touches over a third of it."""
    bumps = np.prod([np.sin(3.2 * np.pi * axis) for axis in _mesh(side, dimensions)], axis=0)
    weight = np.full(len(bumps), 8.0 * dimensions / (side + 1) ** 2)
    return Problem(grid_laplacian(*[side] * dimensions), weight, 0.1 * bumps - 0.2)


def torsion(side):
    """Elastoplastic torsion of a square bar: two-sided bounds."""
    distance = np.min([np.minimum(axis, 1 - axis) for axis in _mesh(side, 2)], axis=0)
    twist = np.full(side * side, -5.0 / (side + 1) ** 2)
    return Problem(grid_laplacian(side, side), twist, -distance, distance)


def planted(side, share):
    """A random support on a grid (Pires, 1994)."""
    rng, M = np.random.default_rng(0), grid_laplacian(side, side)
    z = rng.integers(2, 6, side * side) * (rng.random(side * side) < share).astype(float)
    return Problem(M, np.where(z > 0, 0, np.where(M @ z >= 0, 2, 1)) - M @ z)


def stiffness(name, load):
    """A Harwell-Boeing stiffness matrix with a right-hand side of Ferreira (2016)."""
    M = load_matrix(name)
    index = np.arange(M.shape[0])
    if load == "c":
        u = (index < 3 * len(index) // 4).astype(float)
        return Problem(M, np.where(u > 0, -(M @ u), np.maximum(-1, -(M @ u))))
    return Problem(M, np.where((load == "a") | (index < len(index) // 2), -1.0, 1.0))


def beam(seed):
    """The bands (1, -4, 6, -4, 1), on which block pivots alone take thousands of steps."""
    load = np.random.default_rng(seed).uniform(-0.95, 1.05, 20_000)
    return Problem(bands([1, -4, 6, -4, 1], len(load)), load)


def gram(n, seed=0):
    rng = np.random.default_rng(seed)
    C, d = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)
    return Problem(C.T @ C, -C.T @ d, design=(C, d))


def unsymmetric(n, seed=0):
    """A Gram matrix plus a skew matrix with entries as large as its own."""
    base, skew = gram(n, seed), np.random.default_rng(seed + 1000).normal(size=(n, n))
    return Problem(base.M + np.sqrt(n) * (skew - skew.T), base.q, symmetric=False)


def catalogue():
    """Yield the family, name and builder of each problem."""
    for side in (100, 200, 316):
        yield "2-D obstacle", f"obstacle {side}^2", partial(obstacle, side, 2)
    yield "2-D obstacle", "torsion 200^2", partial(torsion, 200)
    for side in (22, 32, 46):
        yield "3-D obstacle", f"obstacle {side}^3", partial(obstacle, side, 3)
    for side, share in ((100, 0.5), (200, 0.1), (200, 0.9), (316, 0.5)):
        yield "planted grid", f"planted {side}^2, {share:.0%}", partial(planted, side, share)
    files = sorted((DATA / "matrices").glob("bcsstk*"))
    if not files:
        print("The bcsstk matrices are skipped: ../shared/data is absent.\n")
    for name in (file.name.split(".")[0] for file in files):
        for load in "abc":
            yield "bcsstk", f"{name} ({load})", partial(stiffness, name, load)
    for seed in range(3):
        yield "bands", f"bands 20000, seed {seed}", partial(beam, seed)
    for family, build in (("Gram", gram), ("unsymmetric", unsymmetric)):
        for seed in range(3):
            yield "order 20", f"{family} 20, seed {seed}", partial(build, 20, seed)
        for n in (200, 500, 1000, 1500):
            yield f"dense {family}", f"{family} {n}", partial(build, n)

"""Which dyes are in this sample? Spectral unmixing as nonnegative least squares, in CVXPY.

Absorbances add up (Beer's law), so a sample's spectrum is a mix of the dyes' spectra. These
overlap, and an unconstrained fit explains noise with negative amounts. With amounts >= 0, a dye
that does not help the fit is at exactly zero, and its dual says how fast adding it would hurt.
"""

import cvxpy as cp
import numpy as np

import blockpivot.bridges.cvxpy  # noqa: F401  (registers the solver)

WAVELENGTHS = np.linspace(380, 720, 171)  # nm
NOISE = 0.01

# Simulated dyes: absorption bands as (centre in nm, width in nm, height).
DYES = {
    "lemon": [(425, 32, 1.0)],
    "amber": [(450, 36, 0.9)],
    "orange": [(482, 34, 1.0), (410, 25, 0.2)],
    "scarlet": [(504, 35, 1.0)],
    "crimson": [(522, 36, 0.9)],
    "violet": [(575, 30, 1.0), (535, 25, 0.5)],
    "indigo": [(610, 32, 0.8)],
    "blue": [(630, 22, 1.2), (585, 25, 0.3), (408, 18, 0.15)],
}
RECIPE = {"lemon": 0.6, "scarlet": 0.25, "blue": 0.4}


def spectrum(bands):
    return sum(
        height * np.exp(-0.5 * ((WAVELENGTHS - centre) / width) ** 2)
        for centre, width, height in bands
    )


def main():
    library = np.column_stack([spectrum(bands) for bands in DYES.values()])
    truth = np.array([RECIPE.get(name, 0.0) for name in DYES])
    measured = library @ truth + np.random.default_rng(1).normal(0, NOISE, len(WAVELENGTHS))

    amounts = cp.Variable(len(DYES))
    misfit = cp.Minimize(cp.sum_squares(library @ amounts - measured))
    cp.Problem(misfit).solve(method="blockpivot")
    unconstrained = amounts.value

    nonnegative = amounts >= 0
    problem = cp.Problem(misfit, [nonnegative])
    problem.solve(method="blockpivot")

    print(f"status: {problem.status}")
    print(
        f"sum of squares: {problem.value:.5f} (expected from noise: {NOISE**2 * len(measured):.5f})"
    )
    print(f"\n{'dye':<8}{'true':>8}{'unconstrained':>15}{'nonnegative':>13}{'dual':>10}")
    columns = DYES, truth, unconstrained, amounts.value, nonnegative.dual_value
    for name, true, free, amount, dual in zip(*columns, strict=True):
        print(f"{name:<8}{true:>8.3f}{free:>15.4f}{amount:>13.4g}{dual:>10.3g}")


if __name__ == "__main__":
    main()

"""Every lasso fit at once in CVXPY: the penalties at which features enter, and the best one."""

import sys

import cvxpy as cp
import numpy as np

from blockpivot.bridges.cvxpy import solution_path

rng = np.random.default_rng(3)
truth = np.zeros(30)
truth[[2, 7, 11, 23]] = 3, -2, 1.5, -1
features = rng.normal(size=(160, 30)) + 0.5 * rng.normal(size=(160, 1))
outcomes = features @ truth + rng.normal(size=160)
train, test = slice(60), slice(60, None)

weights = cp.Variable(30, name="weights")
penalty = cp.Parameter(nonneg=True, name="penalty")
misfit = cp.sum_squares(features[train] @ weights - outcomes[train]) / 2
problem = cp.Problem(cp.Minimize(misfit + penalty * cp.norm1(weights)))

path = solution_path(problem, penalty, start=180, stop=0.1)
print(f"{path} Verified: {path.verify()}.")
fits = path.points(weights)
entry = (fits != 0).argmax(axis=0)  # zeros are exact, so no threshold is needed
for feature in np.argsort(np.where(entry, entry, len(fits)))[:4]:
    print(f"feature {feature:2d} enters at a penalty of {path.breakpoints[entry[feature] - 1]:.2f}")

errors = np.mean((fits @ features[test].T - outcomes[test]) ** 2, axis=1)
best = errors.argmin()
print(
    f"best on new data: penalty {path.breakpoints[best]:.2f}, "
    f"{np.count_nonzero(fits[best])} features"
)

path.plot(weights).figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "lasso.png")

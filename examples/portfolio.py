"""A long-only portfolio with sector caps in CVXPY: the holdings, and what each limit costs."""

import cvxpy as cp
import numpy as np

import blockpivot.bridges.cvxpy  # noqa: F401  (registers the solver)

SECTORS = ["energy", "finance", "health", "technology"]
rng = np.random.default_rng(1)
sector = np.repeat(np.arange(4), 50)
members = np.eye(4)[sector].T
exposure = np.column_stack([rng.uniform(0.08, 0.2, 200), 0.1 * members.T])
covariance = exposure @ exposure.T + np.diag(rng.uniform(0.1, 0.3, 200) ** 2)
expected = np.array([0.04, 0.05, 0.06, 0.1])[sector] + rng.normal(0, 0.02, 200)

weights = cp.Variable(200, name="weights")
floor = cp.Parameter(name="floor", value=0.1)
invested = (cp.sum(weights) == 1).set_label("invested")
caps = (members @ weights <= 0.35).set_label("sector caps")
target = (expected @ weights >= floor).set_label("target")
problem = cp.Problem(
    cp.Minimize(cp.quad_form(weights, covariance)),
    [invested, caps, target, weights >= 0, weights <= 0.05],
)

problem.solve(solver="BLOCKPIVOT")
print(f"status: {problem.status}, volatility {np.sqrt(problem.value):.2%}")
print(f"{np.count_nonzero(weights.value)} of 200 assets are held; the rest are exactly zero\n")
print(f"{'sector':<12}{'share':>8}{'dual':>10}")
for name, share, dual in zip(SECTORS, members @ weights.value, caps.dual_value, strict=True):
    print(f"{name:<12}{share:8.1%}{dual:10.5f}")
print(f"\nEach further point of return adds {target.dual_value / 100:.5f} to the variance.")

floor.value = 0.2
problem.solve(solver="BLOCKPIVOT")
print(f"\nA return of 20% is {problem.status}. {problem.solver_stats.extra_stats['message']}")

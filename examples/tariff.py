"""A grid operator picks hourly prices so that a household's own best plan flattens the load."""

import cvxpy as cp
import numpy as np

from blockpivot.bridges.cvxpy import BilevelProblem

OTHERS = np.array([2.0, 1.5, 3.0, 5.0, 6.0, 3.5])  # kW, in six periods of a day
HABIT = np.array([0.2, 0.0, 1.0, 2.5, 3.0, 1.3])

price = cp.Parameter(6, name="price")
use = cp.Variable(6, name="use")
same_total, fuse = cp.sum(use) == HABIT.sum(), use <= 2
household = cp.Problem(
    cp.Minimize(price @ use + 4 * cp.sum_squares(use - HABIT)), [same_total, fuse, use >= 0]
)

tariff = cp.Variable(6, name="tariff", bounds=[20, 35])  # cents
fair = cp.mean(tariff) == 25
problem = BilevelProblem(
    cp.Minimize(cp.sum_squares(OTHERS + use)), [fair], follower=household, sets={price: tariff}
)
problem.solve()

np.set_printoptions(precision=2, suppress=True, floatmode="fixed")
print(
    f"{problem.status}: the peak falls from {max(OTHERS + HABIT):.2f} to "
    f"{max(OTHERS + use.value):.2f} kW"
)
print("tariff", tariff.value)
print("use   ", use.value)
print(
    f"A further kWh costs the household {-same_total.dual_value:.2f}; its "
    f"fuse, {fuse.dual_value.max():.2f}."
)

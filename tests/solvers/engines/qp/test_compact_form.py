import numpy as np
import pytest
import scipy.sparse as sp

import blockpivot as bp
from blockpivot.models import QP
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.engines.qp.compact_form import compact_form
from blockpivot.solvers.engines.qp.interior_point import InteriorPoint
from support.truth import assert_conditions

inf = np.inf


class Model:
    """Writes a feasible, strictly convex QP in x the way that a modelling language would."""

    def __init__(self, rng, n):
        self.rng, self.n, self.inside = rng, n, rng.normal(size=n)
        self.curvature, self.cost, self.rows = [*rng.uniform(0.5, 2, n)], [*rng.normal(size=n)], []

    def variable(self, curvature=0.0, cost=0.0):
        self.curvature.append(curvature)
        self.cost.append(cost)
        return len(self.cost) - 1

    def row(self, entries, lower, upper, sign=None):
        sign = sign or self.rng.choice([-1, 1])
        self.rows.append(
            ({j: sign * a for j, a in entries.items()}, *sorted([sign * lower, sign * upper]))
        )

    def some_sum(self, most=3):
        columns = self.rng.permutation(self.n)[: self.rng.integers(1, most + 1)]
        entries = dict(zip(columns, self.rng.normal(size=len(columns)), strict=True))
        return entries, sum(a * self.inside[j] for j, a in entries.items())

    def inequality(self):
        entries, value = self.some_sum()
        self.row(entries, value - self.rng.random(), inf)

    def absolute_value(self, cost):
        (entries, value), u = self.some_sum(), self.variable(cost=cost)
        for side in (1, -1):
            self.row({u: 1} | {j: side * a for j, a in entries.items()}, side * value, inf)
        return u

    def penalty(self):
        self.absolute_value(3 * self.rng.random())

    def limit_on_size(self):
        self.row({self.absolute_value(0.0): 1}, -inf, self.rng.uniform(0.1, 1))

    def budget(self):
        self.row({self.absolute_value(0.1): 1, self.absolute_value(0.0): 2}, -inf, 0.5)

    def square(self):
        entries, value = self.some_sum(most=1)
        self.row(entries | {self.variable(curvature=2.0): -1}, value + 1, value + 1)

    def fixed_value(self):
        self.row({0: 2}, 2 * self.inside[0], 2 * self.inside[0])

    def problem(self):
        A = np.zeros((len(self.rows), len(self.cost)))
        for line, (entries, _, _) in zip(A, self.rows, strict=True):
            line[list(entries)] = list(entries.values())
        _, lower, upper = zip(*self.rows, strict=True)
        P = np.diag(self.curvature)
        P[: self.n, : self.n] += self.rng.choice([0, 0.3])
        storage = self.rng.choice([np.asarray, sp.csr_array])
        return QP(storage(P), self.cost, A=storage(A), row_lb=lower, row_ub=upper)


PARTS = "inequality", "penalty", "limit_on_size", "budget", "square", "fixed_value"


def modelled(seed):
    rng = np.random.default_rng(seed)
    model = Model(rng, rng.integers(3, 8))
    for part in ("penalty", *rng.choice(PARTS, rng.integers(1, 9))):
        getattr(model, part)()
    return model.problem()


@pytest.mark.parametrize("seed", range(100))
def test_a_solution_of_the_compact_form_solves_the_problem(seed):
    problem = modelled(seed)
    form = compact_form(problem)
    assert len(form.problem.row_lb) < len(problem.row_lb)
    found = next(InteriorPoint(form.problem, 1e-9).candidates(Budget()))
    assert_conditions(problem, *form.restore(found.x, found.row_duals, True))


def test_each_way_of_writing_leaves_what_it_should():
    model = Model(np.random.default_rng(1), 4)
    model.some_sum = lambda most=3: ({1: 1.0, 2: 2.0} if most > 1 else {3: 1.0}, 0.0)
    for part in (model.fixed_value, model.square, model.limit_on_size, model.penalty):
        part()
    compact = compact_form(model.problem()).problem
    # Three of the x, and the penalty's two parts; the limit's row, and the penalty's equality.
    assert compact.A.shape == (2, 5)
    assert compact.row_lb[0] == -compact.row_ub[0] and compact.row_lb[1] == compact.row_ub[1]


def test_a_conflict_is_left_to_presolve():
    problem = QP(np.eye(2), [0, 0], A=[[1, 0], [1, 0]], row_lb=[1, -inf], row_ub=[inf, 0])
    assert compact_form(problem) is None
    result = bp.solve(problem)
    assert result.status == "infeasible" and result.verify()


def test_the_zeros_of_a_lasso_with_a_row_are_exact():
    """By soft thresholding, since the row does not bind."""
    target, eye = np.array([3, 0.4, -0.2, -2]), np.eye(4)
    A = np.block([[eye, eye], [-eye, eye], [np.ones(4), np.zeros(4)]])
    P, q = np.diag([1.0] * 4 + [0] * 4), np.append(-target, np.ones(4))
    result = bp.solve_qp(P, q, A=A, row_lb=[0] * 8 + [-5])
    assert result.status == "optimal" and result.verify()
    assert result.x == pytest.approx([2, 0, 0, -1, 2, 0, 0, 1], rel=1e-14, abs=0)

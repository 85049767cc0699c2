"""Checks on the model as the user wrote it, with CVXPY's own derivatives."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import blockpivot.bridges.cvxpy  # noqa: F401


def _flat(value):
    return np.ravel(value.toarray() if sp.issparse(value) else value, order="F")


def _attribute_bounds(variable):
    given = variable.attributes["bounds"] or (-np.inf, np.inf)
    lb, ub = (np.broadcast_to(getattr(b, "value", b), variable.shape) for b in given)
    if variable.attributes["nonneg"]:
        lb = np.maximum(lb, 0)
    if variable.attributes["nonpos"]:
        ub = np.minimum(ub, 0)
    return _flat(lb), _flat(ub)


def _constraint_slopes(problem, variable):
    """Return the gradient of the constraints' part of the Lagrangian."""
    total = np.zeros(variable.size)
    for constraint in problem.constraints:
        if any(variable is other for other in constraint.variables()):
            jacobian = constraint.expr.grad[variable]
            jacobian = jacobian if sp.issparse(jacobian) else np.atleast_2d(jacobian)
            total += jacobian @ _flat(constraint.dual_value)
    return total


def _assert_kkt(problem, tol=1e-8):
    assert problem.status == cp.OPTIMAL
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    gradients = problem.objective.expr.grad
    for variable in problem.variables():
        x = _flat(variable.value)
        lb, ub = _attribute_bounds(variable)
        duals = _flat(problem.solver_stats.extra_stats["bound_duals"][variable])
        assert ((lb <= x) & (x <= ub)).all()
        assert (x == lb)[duals > 0].all()
        assert (x == ub)[duals < 0].all()
        gradient = sense * _flat(gradients.get(variable, 0.0))
        slopes = _constraint_slopes(problem, variable)
        np.testing.assert_allclose(gradient + slopes, duals, rtol=tol, atol=tol)
    for constraint in problem.constraints:
        assert np.shape(constraint.dual_value) == constraint.shape
        assert np.max(constraint.violation()) <= tol
        if isinstance(constraint, cp.constraints.Inequality):
            duals = _flat(constraint.dual_value)
            assert (duals >= 0).all()
            assert (abs(_flat(constraint.expr.value))[duals > 0] <= tol).all()


def _assert_farkas(problem):
    """The weighted constraints sum to a positive constant, though each should be at most 0."""
    assert problem.status == cp.INFEASIBLE
    bound_duals = problem.solver_stats.extra_stats["bound_duals"]
    for variable in problem.variables():
        variable.save_value(np.zeros(variable.shape))
    constant = 0.0
    for variable in problem.variables():
        duals = _flat(bound_duals[variable])
        lb, ub = _attribute_bounds(variable)
        np.testing.assert_allclose(_constraint_slopes(problem, variable), duals, atol=1e-12)
        constant += duals[duals > 0] @ lb[duals > 0] + duals[duals < 0] @ ub[duals < 0]
    for constraint in problem.constraints:
        duals = _flat(constraint.dual_value)
        if isinstance(constraint, cp.constraints.Inequality):
            assert (duals >= 0).all()
        constant += duals[duals != 0] @ _flat(constraint.expr.value)[duals != 0]
    assert constant > 0


@pytest.fixture
def assert_kkt():
    return _assert_kkt


@pytest.fixture
def assert_farkas():
    return _assert_farkas


@pytest.fixture
def solve_with_clarabel():
    def solve(problem):
        copy = cp.Problem(problem.objective, problem.constraints)
        accuracy = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
        copy.solve(solver=cp.CLARABEL, time_limit=10.0, **accuracy)
        return copy

    return solve

"""Bilevel programs: the public collection, random ones, and an independent enumeration."""

import json
from itertools import combinations

import numpy as np
import pytest

from blockpivot.models import LP, QP, Bilevel, Follower
from support.data import DATA
from support.truth import highs


def collection():
    if not (DATA / "bilevel.json").exists():
        return [pytest.param(None, marks=pytest.mark.skip(reason="../shared/data is absent"))]
    return [pytest.param(e, id=e["name"]) for e in json.loads((DATA / "bilevel.json").read_text())]


def level(entry, key):
    part, n, m = entry[key], entry["n"], entry["m"]
    size, rows = n + m, part["A"] + part["Aeq"]
    bounds = {
        side: entry[f"x_{side}"] + [None] * m if key == "upper" else [None] * n + entry[f"y_{side}"]
        for side in ("lb", "ub")
    }
    return QP(
        part["H"] or np.zeros((size, size)), part["c"], A=np.reshape(rows, (len(rows), size)),
        row_lb=[None] * len(part["b"]) + part["beq"], row_ub=part["b"] + part["beq"], **bounds,
    )  # fmt: skip


def from_entry(entry):
    own = np.arange(entry["m"]) + entry["n"]
    return Bilevel(level(entry, "upper"), Follower(level(entry, "lower"), own))


def random_linear(seed, n, m, rows, coupling=0, integers=False):
    """Return a bounded linear bilevel program with dense rows, in the manner of Bard and Moore."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        values = rng.uniform(-1, 1, shape)
        return np.round(3 * values) if integers else values

    A = draw(rows + coupling, n + m) + (0 if integers else 0.3)
    b = np.round(abs(A).sum(axis=1) * rng.uniform(0.5, 3, len(A)), 0 if integers else 9)
    leader = LP(draw(n + m), A=A[rows:], row_ub=b[rows:] - 3 * integers, lb=0, ub=10)
    follower = LP(draw(n + m), A=A[:rows], row_ub=b[:rows], lb=0, ub=10)
    return Bilevel(leader, Follower(follower, np.arange(n, n + m)))


def _pieces(problem):
    """Yield the equations and the optimum of each feasible piece of a `random_linear` problem.

    There is one for each basis at which the follower's duals are nonnegative.
    """
    leader, (follower,) = problem.leader, problem.followers
    p, own, size = follower.problem, follower.variables, len(problem.leader.q)
    G = np.vstack([p.A, np.eye(size)[own], -np.eye(size)[own]])
    h = np.concatenate([p.row_ub, p.ub[own], -p.lb[own]])
    for tight in map(list, combinations(range(len(G)), len(own))):
        if abs(np.linalg.det(G[tight][:, own])) > 1e-9:
            duals = np.linalg.solve(G[tight][:, own].T, -p.q[own])
            if duals.min() >= -1e-9:
                held = np.array(tight)[duals > 1e-9]
                upper = np.append(h, leader.row_ub)
                lower = np.where(np.isin(np.arange(len(upper)), held), upper, -np.inf)
                box = np.zeros(size), np.full(size, 10.0)
                least = highs(leader.q, np.vstack([G, leader.A]), lower, upper, *box)
                if least < np.inf:
                    yield G[held], h[held], least


def by_enumeration(problem):
    """Return the optimum of a `random_linear` problem, by an LP for each follower's basis."""
    return min((value for _, _, value in _pieces(problem)), default=np.inf)


def least_around(problem, x):
    """Return the least value on the pieces through x. Only a local minimum has that value."""
    values = [value for G, h, value in _pieces(problem) if np.allclose(G @ x, h, atol=1e-8)]
    return min(values, default=np.inf)

"""Answers and checks that share no code with the package."""

import itertools

import numpy as np


def enumerate_solutions(M, q, lb, ub, tol=1e-9):
    """Return the basic solutions of a small bounded LCP, by trying every partition.

    A singular block is solved by least squares, so a solution set is met but not listed in full.
    """
    M, q = np.asarray(M, float), np.asarray(q, float)
    lb, ub = np.broadcast_to(lb, q.shape).astype(float), np.broadcast_to(ub, q.shape).astype(float)
    choices = [
        [low] if low == high else [b for b in (low, high) if np.isfinite(b)] + [np.nan]
        for low, high in zip(lb, ub, strict=True)
    ]
    found = []
    for choice in itertools.product(*choices):
        x = np.array(choice)
        free = np.isnan(x)
        x[free] = 0
        x[free] = np.linalg.lstsq(M[np.ix_(free, free)], -(M @ x + q)[free], rcond=1e-12)[0]
        error = abs(x - np.clip(x - (M @ x + q), lb, ub)).max(initial=0)
        if error <= tol and not any(np.allclose(x, other, atol=1e-7) for other in found):
            found.append(x)
    return found


def residual(M, q, lb, ub, x):
    """Return the worst violation of complementarity, relative to its row's own terms."""
    assert (x >= lb).all() and (x <= ub).all()
    w = M @ x + q
    excess = np.where(x > lb, np.maximum(w, 0), 0) + np.where(x < ub, np.maximum(-w, 0), 0)
    return (excess / (abs(M) @ abs(x) + abs(q) + 1e-280)).max(initial=0)

"""Starts from which Lemke's path cannot end on a ray, for two ways to write a game as an LCP.

A start is a point, whose entries inside their bounds are the first basis, and a cover: how fast
the artificial variable moves each basic one. The usual cover, all ones, fails on games at once.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, Vector

Start = tuple[Vector, Vector]


def game_starts(M: Matrix, q: Vector, lb: Vector, ub: Vector) -> Iterator[Start]:
    """Yield starts that lead along different paths, or none if the problem has neither form."""
    is_free = np.isinf(lb)
    if np.isfinite(ub).any() or is_free.all():
        return iter(())
    corner = np.where(is_free, 0.0, lb)
    w = M @ corner + q
    return _pure_strategies(M, w, corner, is_free) if is_free.any() else _labels(M, w, corner)


def _labels(M: Matrix, w: Vector, corner: Vector) -> Iterator[Start]:
    """Lemke and Howson (1964), for M = [[0, A], [B, 0]] in any order, with A, B > 0 and w < 0.

    A strategy k and the best reply to it are basic, and the artificial variable stands in for w_k.
    """
    if not (w < 0).all() or M.diagonal().any() or M.min() < 0:
        return
    n, is_second = len(w), _column(M, 0) > 0
    rivals = np.where(is_second, n - is_second.sum(), is_second.sum())
    within = np.where(is_second, M @ is_second, M @ ~is_second)
    if within.any() or not rivals.all() or ((M > 0).sum(axis=1) != rivals).any():
        return
    for k in range(n):
        replies = np.flatnonzero(is_second != is_second[k])
        reply = replies[(_column(M, k) / -w)[replies].argmin()]
        point, cover = corner.copy(), _column(M, reply)
        point[[k, reply]] += 1 + abs(corner[[k, reply]])
        cover[k], cover[reply] = 0, 1
        yield point, cover


def _pure_strategies(M: Matrix, w: Vector, corner: Vector, is_free: np.ndarray) -> Iterator[Start]:
    """For any payoffs, where each player's probabilities have a sum, and that has a multiplier.

    One strategy of each player is basic, and only the others are covered. The path then stays
    within the simplices, as that of Cao and Ferris (1996) stays within its polyhedron.
    """
    values, strategies = np.flatnonzero(is_free), np.flatnonzero(~is_free)
    rows = sp.csr_array(M[values])
    sums, prices = sp.csc_array(rows[:, strategies]), sp.csr_array(M[:, values][strategies])
    if not all((np.diff(part.indptr) == 1).all() for part in (sums, prices)):
        return
    player = sums.indices
    players, first = np.unique(player, return_index=True)
    own = (prices.indices + 1) * np.sign(prices.data)  # each strategy's multiplier, with its sign
    if not (
        len(players) == len(values) == len(np.unique(prices.indices))
        and not rows[:, values].count_nonzero()
        and (sums.data * w[values][player] < 0).all()
        and (own == own[first][player]).all()
    ):
        return
    rng = np.random.default_rng(0)
    for _ in strategies:
        shuffled = rng.permutation(len(strategies))
        chosen = strategies[shuffled[np.unique(player[shuffled], return_index=True)[1]]]
        point, cover = corner.copy(), np.ones(len(w))
        point[chosen] += 1 + abs(corner[chosen])
        cover[chosen] = 0
        yield point, cover


def _column(M: Matrix, j: int) -> Vector:
    return M[:, [j]].toarray().ravel() if sp.issparse(M) else M[:, j].copy()

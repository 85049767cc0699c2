"""Lemke's method for the bounded LCP with any matrix.

It solves every problem with a P-matrix, and solves or refutes every monotone one. For other
matrices a ray proves nothing, and a few more covering vectors are tried. Games have starts of their
own (games.py).

Source: Lemke (1965), with the bounds and warm starts of Dirkse and Ferris (1995). Departures: ties
are broken lexicographically on the images of two seeded random vectors, not on the rows of the
inverse, which would cost a solve per tied row; and free variables whose block is singular are
split into two nonnegative ones, which keeps a monotone problem monotone.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import LCP
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.snapping import clean_point, clean_ray
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.engines.lcp.complementary_path import ComplementaryPath
from blockpivot.solvers.engines.lcp.games import Start, game_starts
from blockpivot.solvers.engines.lcp.iterate import Ending
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.reductions.scaling import balance, scaled

NAME = "lemke"
_SHORTEST_TRY = 16  # pivots; setting up a path costs several
# Covering vectors: all ones, and then random ones. Each costs a whole path, so few are tried.
_COVERS = 4
# Up to this order, the overhead of sparse matrices outweighs the arithmetic that they save.
_ALWAYS_DENSE = 100
_FAILED = (
    "No solution was found, and none was ruled out: the matrix is not monotone, or is too "
    "ill-conditioned. Try another warm_start."
)


def lemke_turns(
    problem: LCP, budget: Budget, tol: float, start: Vector | None = None, covers: int = _COVERS
) -> Iterator[Candidate]:
    """Solve from the active set of `start`, if given, and otherwise from a ray.

    If the budget refuses a pivot, the candidate is the point reached, and the next one goes on from
    there. Any other is the last.
    """
    n = len(problem.q)
    M = in_best_storage(problem.M)
    if n <= _ALWAYS_DENSE and sp.issparse(M):
        M = M.toarray()
    rows, columns = balance(M)
    M, q = scaled(M, rows, columns), rows * problem.q
    lb, ub = problem.lb / columns, problem.ub / columns
    last, rng = None, np.random.default_rng(0)
    starts = _starts(M, q, lb, ub, None if start is None else start / columns, covers, rng)
    for path, ending, split in _endings(partial(_path, M, q, lb, ub, rng), starts, budget):
        x, ray = (columns * _joined(vector, split) for vector in (path.x, path.ray))
        if is_finite := np.isfinite(x).all():
            last = np.clip(x, problem.lb, problem.ub)
        if ending == Ending.STOPPED:
            yield Candidate(budget.stopped or Status.ITERATION_LIMIT, last, method=NAME)
        elif is_finite and (solution := clean_point(problem, x, tol)) is not None:
            yield Candidate(Status.OPTIMAL, solution, method=NAME)
            return
        elif ending == Ending.RAY and (certificate := clean_ray(problem, ray)) is not None:
            yield Candidate(Status.INFEASIBLE, last, certificate, method=NAME)
            return
    yield Candidate(Status.FAILED, last, message=_FAILED, method=NAME)


def _endings(
    path_from: Callable[[np.ndarray, Start], ComplementaryPath],
    starts: Iterator[tuple[np.ndarray, Iterable[Start]]],
    budget: Budget,
) -> Iterator[tuple[ComplementaryPath, Ending, np.ndarray]]:
    """Follow one path after another. Yield each where it ends or pauses, with its split."""
    for split, rivals in starts:
        paths = map(partial(path_from, split), rivals)
        with suppress(np.linalg.LinAlgError):
            for path, ending in _first_to_end(paths, budget):
                yield path, ending, split


def _first_to_end(
    paths: Iterator[ComplementaryPath], budget: Budget
) -> Iterator[tuple[ComplementaryPath, Ending]]:
    """Share the pivots evenly between the first path and short tries of the others.

    A game's paths differ widely in length, so many short tries beat one long one (Codenotti, De
    Rossi and Pagan, 2008). Every second try is at least twice as long, every fourth four times.
    """
    if (first := next(paths, None)) is None:
        return
    for number, other in enumerate(paths, 1):
        for path in (other, first):
            with iteration_cap(budget, _SHORTEST_TRY * (number & -number)):
                ending = path.follow(budget)
            if ending != Ending.STOPPED or budget.stopped or budget.iterations >= budget.cap:
                yield path, ending
            if ending == Ending.SOLVED or (path is first and ending != Ending.STOPPED):
                return
    # Watched: each pivot counts on the budget, and a pause goes to the caller.
    while (ending := first.follow(budget)) == Ending.STOPPED:
        yield first, ending
    yield first, ending


def _starts(
    M: Matrix,
    q: Vector,
    lb: Vector,
    ub: Vector,
    start: Vector | None,
    covers: int,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, Iterable[Start]]]:
    """Yield the variables to split, and the starts whose paths are to share the pivots."""
    none, unlimited = np.empty(0, int), np.flatnonzero(np.isinf(lb) & np.isinf(ub))
    if start is not None:
        yield none, [(np.clip(start, lb, ub), np.ones(len(q)))]
    # With a diagonal the problem is no game, and its paths are all about as long.
    yield none, islice(game_starts(M, q, lb, ub), 1 if M.diagonal().any() else None)
    corner = np.where(np.isfinite(lb), lb, np.where(np.isfinite(ub), ub, 0.0))
    for number in range(covers):
        for split in (none, unlimited) if len(unlimited) else (none,):
            # The first cover is all ones.
            yield split, [(corner, np.exp(rng.normal(size=len(q) + len(split)) * (number > 0)))]


def _path(
    M: Matrix,
    q: Vector,
    lb: Vector,
    ub: Vector,
    rng: np.random.Generator,
    split: np.ndarray,
    start: Start,
) -> ComplementaryPath:
    """Set up the path, with each variable in `split` as the difference of two nonnegative ones."""
    x, cover = start
    if len(split):
        n, extra = len(q), len(split)
        # Each new variable repeats the row and the column of its twin, with the other sign.
        twins, signs = np.append(np.arange(n), split), np.repeat([1.0, -1.0], [n, extra])
        M = M[np.ix_(twins, twins)] if isinstance(M, np.ndarray) else M[twins][:, twins]
        M, q = scaled(M, signs, signs), signs * q[twins]
        lb, ub = np.append(lb, np.zeros(extra)), np.append(ub, np.full(extra, np.inf))
        lb[split], x = 0, np.append(x, np.zeros(extra))
    return ComplementaryPath(M, q, lb, ub, x, cover, rng)


def _joined(vector: Vector, split: np.ndarray) -> Vector:
    """Undo the split of `_path`."""
    n = len(vector) - len(split)
    whole = vector[:n].copy()
    whole[split] -= vector[n:]
    return whole

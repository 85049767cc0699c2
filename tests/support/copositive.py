"""Random LCPs that are not monotone, but have a solution. Each is given as M, q and lb."""

import numpy as np
import scipy.sparse as sp


def bimatrix_game(seed, strategies):
    """Two players' losses, in Lemke and Howson's form: x holds multiples of the strategies."""
    A, B = np.random.default_rng(seed).random((2, strategies, strategies)) + 0.1
    return np.block([[0 * A, A], [B.T, 0 * A]]), -np.ones(2 * strategies), 0.0


def polymatrix_game(seed, strategies, players=2):
    """Payoffs of any sign. x holds the probabilities, and then each player's expected payoff."""
    n, sums = players * strategies, np.kron(np.eye(players), np.ones(strategies))
    payoffs = np.random.default_rng(seed).normal(1, 1, (n, n)) * (1 - sums.T @ sums)
    M = np.block([[-payoffs, sums.T], [-sums, np.zeros((players, players))]])
    return M, np.repeat([0.0, 1], [n, players]), np.repeat([0, -np.inf], [n, players])


def friction(seed, contacts, freedoms=None):
    """A time step of Stewart and Trinkle (1996), with four directions of sliding at each contact.

    With a number of `freedoms`, each contact joins two nearby bodies, and M is sparse.
    """
    rng, c = np.random.default_rng(seed), contacts
    normals, tangents = rng.normal(size=(freedoms or c, c)), rng.normal(size=(freedoms or c, c, 2))
    if freedoms:
        touches = abs(np.arange(freedoms)[:, None] - rng.integers(0, freedoms, c)) <= 4
        normals, tangents = normals * touches, tangents * touches[:, :, None]
    J = np.c_[normals, np.concatenate([tangents, -tangents], 2).reshape(-1, 4 * c)]
    E, M = np.kron(np.eye(c), np.ones((4, 1))), np.zeros((6 * c, 6 * c))
    M[: 5 * c, : 5 * c], M[c : 5 * c, 5 * c :] = J.T @ J / c, E
    M[5 * c :, :c], M[5 * c :, c : 5 * c] = rng.uniform(0.3, 1) * np.eye(c), -E.T
    q = np.r_[J.T @ rng.normal(size=len(J)) / c**0.5, np.zeros(c)]
    return sp.csr_array(M) if freedoms else M, q, 0.0


def positive_matrix(seed, n):
    rng = np.random.default_rng(seed)
    return rng.random((n, n)) + 0.01 * np.eye(n), rng.normal(size=n), 0.0


def definite_plus_positive(seed, n):
    """A monotone matrix, and sparse positive entries that are large enough to spoil that."""
    rng = np.random.default_rng(seed)
    C, S = rng.normal(size=(2, n, n)) / n**0.5
    M = C @ C.T + S - S.T + 5 * rng.random((n, n)) * (rng.random((n, n)) < 3 / n)
    return M, rng.normal(size=n), 0.0

"""Find weights w that make F[0] + sum(w[k] * F[k]) positive definite, for a few small matrices.

This is the first phase of a barrier method (Boyd and Vandenberghe, 2004, section 11.4). Damped
Newton steps minimise

    steepness * s - log det(F(w) + s I) + |w|^2 / (2 _REACH^2)

for ever greater steepness, until the shift s is negative. Departure: the last term, which keeps the
weights small, since large multiples of the pairs' products would cost the objective its digits.
"""

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.solvers.core.stopping import check_deadline

_MOST_MULTIPLICATIONS = 2e7  # in one step, which then takes a few milliseconds
_REACH = 3.0  # the weights that come almost free, with every matrix scaled to entries of at most 1
# A matrix that is definite by less than the last one's inverse is too near singular to be of use.
_STEEPNESSES = 10.0 ** np.arange(6)
_STEPS = 25  # for one steepness; they mostly take ten
_CENTRED = 0.5  # below this Newton decrement, the point is near the central path


def is_affordable(count: int, order: int) -> bool:
    return count * order**2 * (count + order) <= _MOST_MULTIPLICATIONS


def definite_combination(forms: Vector) -> Vector | None:
    """Return the weights of all the symmetric matrices but the first, or None if none are found."""
    sizes = abs(forms).max(axis=(1, 2))
    if not sizes.all():
        return None
    scaled = forms / sizes[:, None, None]
    units = np.sqrt(abs(scaled.diagonal(axis1=1, axis2=2)).max(axis=0))
    if not units.all():
        return None
    scaled /= np.outer(units, units)
    fixed, order = scaled[0], len(units)
    directions = np.concatenate([np.eye(order)[None], scaled[1:]])
    point, damping = np.zeros(len(directions)), np.full(len(directions), _REACH**-2)
    point[0], damping[0] = 1 - np.linalg.eigvalsh(fixed)[0], 0
    for steepness in _STEEPNESSES:
        for _ in range(_STEPS):
            check_deadline()
            values, vectors = np.linalg.eigh(fixed + np.tensordot(point, directions, 1))
            if not values[0] > 0:
                return None
            if values[0] - point[0] > 1 / _STEEPNESSES[-1]:
                return point[1:] * sizes[0] / sizes[1:]
            root = vectors / np.sqrt(values)
            whitened = root.T @ directions @ root
            gradient = damping * point - whitened.trace(axis1=1, axis2=2)
            gradient[0] += steepness
            flat = whitened.reshape(len(point), -1)
            step = np.linalg.lstsq(flat @ flat.T + np.diag(damping), -gradient, rcond=None)[0]
            decrement = np.sqrt(abs(gradient @ step))
            point += step / (1 + decrement)
            if decrement < _CENTRED:
                break
        if point[0] > 2 * order / steepness:  # the path has only order / steepness left to fall
            return None
    return None

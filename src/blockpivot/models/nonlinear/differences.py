"""Derivatives from samples that stay within the bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.problems import Domain

_STEP = 6e-6  # balances rounding against the error of a parabola


def parabolas(
    function: Callable[[Vector], Any], x: Vector, steps: Vector, domain: Domain
) -> tuple[Vector, Vector]:
    """Return the first and second derivative along each axis, in the last dimension.

    The two samples lie on both sides of x, or on one where a bound or a NaN is in the way.
    """
    centre = np.asarray(function(x))
    slopes, bends = np.zeros((2, *centre.shape, len(x)))
    for j in np.flatnonzero(domain.lb < domain.ub):
        step = min(steps[j], (domain.ub[j] - domain.lb[j]) / 4)
        found: list[tuple[float, Vector]] = []
        for multiple in (1, -1, 2, -2):
            sample = x.copy()
            sample[j] += multiple * step
            if len(found) < 2 and domain.lb[j] <= sample[j] <= domain.ub[j]:
                value = np.asarray(function(sample))
                if np.isfinite(value).all():
                    found.append((sample[j] - x[j], (value - centre) / (sample[j] - x[j])))
        if len(found) < 2:
            slopes[..., j] = np.nan
            continue
        (a, rise_a), (b, rise_b) = found
        bends[..., j] = 2 * (rise_a - rise_b) / (a - b)
        slopes[..., j] = rise_a - bends[..., j] * a / 2
    return slopes, bends


def differenced(function: Callable[[Vector], Vector], domain: Domain) -> Callable[[Vector], Vector]:
    """Return a function for the dense Jacobian."""

    def jacobian(x: Vector) -> Vector:
        sizes = np.maximum(abs(x), np.maximum(domain.least_sizes, 1e-3))
        return parabolas(function, x, _STEP * sizes, domain)[0]

    return jacobian

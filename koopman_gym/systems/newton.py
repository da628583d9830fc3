"""Roots of a function within a box, by damped Newton steps from many guesses at once."""

from collections.abc import Callable

import numpy as np

from koopman_gym.values import Array, Mask

_ITERATIONS = 30
_STEP = 1e-7  # In units, for derivatives by differences
_CONVERGED = 1e-9  # In units: how far a point may be from its root
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-14


def find_roots(
    function: Callable[[Array], Array], guesses: Array, box: Array, units: Array
) -> tuple[Array, Mask]:
    """Where the search from each row of `guesses` (count, k) ends, and whether that is a root.

    `function` takes points (..., k). They stay within `box` (k, 2), and `units` (k,) are their
    sizes.
    """
    free = box[:, 0] < box[:, 1]
    offsets = np.vstack([np.zeros(len(units)), _STEP * np.diag(units)[free]])
    points = guesses.clip(*box.T)
    damping = np.full(len(points), _FIRST_DAMPING)
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            values = function(points[:, None] + offsets)
            slopes = np.nan_to_num((values[:, 1:] - values[:, :1]) / _STEP, posinf=0, neginf=0)
            # Each equation is measured by its own slope, so that its units do not matter.
            sizes = np.maximum(np.abs(slopes).max(axis=1), np.finfo(float).tiny)
            slopes, residuals = slopes / sizes[:, None], values[:, 0] / sizes
            normal = slopes.mT @ slopes + damping[:, None, None] * np.eye(values.shape[-1])
            moves = (slopes @ np.linalg.solve(normal, residuals[..., None]))[..., 0]
            moved = points.copy()
            moved[:, free] -= moves * units[free]
            moved = moved.clip(*box.T)
            better = ((function(moved) / sizes) ** 2).sum(axis=1) < (residuals**2).sum(axis=1)
            points[better] = moved[better]
            damping = np.maximum(damping * np.where(better, 0.1, 10.0), _LEAST_DAMPING)
    return points, np.abs(residuals).max(axis=1, initial=0) <= _CONVERGED

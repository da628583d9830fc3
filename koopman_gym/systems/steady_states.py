"""Many of a plant's equilibria at once, by damped Newton steps from points spread far apart."""

from typing import TYPE_CHECKING

import numpy as np

from koopman_gym.values import Array, Mask

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

_MOST_GUESSES = 256
_MOST_WORK = 2e6  # In guesses x (states + inputs)^3
_ITERATIONS = 30
_NUDGE = 1e-7  # In units, for derivatives by differences
_AT_REST = 1e-9  # In units: how far a solved point may be from the equilibrium
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-14


def affordable_guesses(system: "System") -> int:
    return int(np.clip(_MOST_WORK / (system.n + system.m) ** 3, 1, _MOST_GUESSES))


def steady_states(
    system: "System", guesses: Array, box: Array, units: Array, resting: Mask
) -> Array:
    """Rows (x, u) within `box` (n + m, 2) at which the `resting` states do not move.

    Each is the end of a search from a row of `guesses`, and searches that fail are left out.
    `units` (n + m,) are the sizes of the states and inputs.
    """
    free = box[:, 0] < box[:, 1]
    nudges = np.vstack([np.zeros(len(units)), _NUDGE * np.diag(units)[free]])

    def motion(points: Array) -> Array:
        x, u = points[..., : system.n], points[..., system.n :]
        f = system.f(x, u)
        return (system.difference(f, x) if system.discrete else f)[..., resting]

    points = guesses.clip(*box.T)
    damping, identity = np.full(len(points), _FIRST_DAMPING), np.eye(resting.sum())
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            motions = motion(points[:, None] + nudges)
            slopes = np.nan_to_num((motions[:, 1:] - motions[:, :1]) / _NUDGE, posinf=0, neginf=0)
            # Each equation is measured by its own slope, so that its units do not matter.
            sizes = np.maximum(np.abs(slopes).max(axis=1), np.finfo(float).tiny)
            slopes, misses = slopes / sizes[:, None], motions[:, 0] / sizes
            normal = slopes.mT @ slopes + damping[:, None, None] * identity
            moves = (slopes @ np.linalg.solve(normal, misses[..., None]))[..., 0]
            moved = points.copy()
            moved[:, free] -= moves * units[free]
            moved = moved.clip(*box.T)
            better = ((motion(moved) / sizes) ** 2).sum(axis=1) < (misses**2).sum(axis=1)
            points[better] = moved[better]
            damping = np.maximum(damping * np.where(better, 0.1, 10.0), _LEAST_DAMPING)
    return np.asarray(points[np.abs(misses).max(axis=1, initial=0) <= _AT_REST])

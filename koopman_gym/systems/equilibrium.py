"""The constant input that holds a system at its target."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.systems.values import Array

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

_TOLERANCE = 1e-8  # Relative to the rates that a unit change of state causes.


def holding_input(system: "System") -> Array:
    """The input within the limits that makes the target a fixed point; zero where zero will do."""
    low, high = system.limits.T
    u: Array = np.clip(np.zeros(system.m), low, high)

    def residual(u: Array) -> Array:
        return system.f(system.target, u) - (system.target if system.discrete else 0.0)

    nudges = 1e-4 * np.diag(1 + np.abs(system.target))
    with np.errstate(all="ignore"):
        slopes = np.abs(system.f(system.target + nudges, u) - system.f(system.target, u)) / 1e-4
    scale = 1 + np.nan_to_num(slopes, posinf=0.0).max(axis=0)

    def miss(u: Array) -> float:
        return float(np.nan_to_num(np.abs(residual(u)) / scale, nan=np.inf, posinf=np.inf).max())

    for guess in (u, (low + high) / 2, 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high):
        if system.m == 0 or miss(u) <= 1e-14:
            break
        if np.isfinite(miss(guess)):
            u = min(u, _solve(residual, guess, system.limits), key=miss)
    if miss(u) <= _TOLERANCE:
        return u

    target = ", ".join(f"{value:g}" for value in system.target)
    if not np.isfinite(miss(u)):
        raise InputError(
            f"The equations are not finite at the target ({target}). Set a `target` at which they "
            "are defined."
        )
    worst = np.argsort(-np.abs(residual(u)) / scale)[:3]
    left = ", ".join(f"{residual(u)[i]:.4g} in {system.states[i]}" for i in worst if residual(u)[i])
    raise InputError(
        f"The target ({target}) cannot be held: the best input within the limits leaves a residual "
        f"of {left}. Set `target` to a fixed point (give all its digits), or widen the limits."
    )


def _solve(residual: Callable[[Array], Array], guess: Array, limits: Array) -> Array:
    from scipy.optimize import least_squares  # Slow to import, and most targets never need it.

    def checked(u: Array) -> Array:
        return np.asarray_chkfinite(residual(u))  # LAPACK would print a complaint about a NaN.

    try:
        with np.errstate(all="ignore"):
            fit = least_squares(
                checked, guess, "3-point", limits.T, "dogbox", ftol=1e-15, xtol=1e-15, gtol=None
            )
    except (ValueError, np.linalg.LinAlgError):  # The search met a NaN.
        return guess
    return np.asarray(fit.x)

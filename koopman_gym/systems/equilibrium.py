"""The constant input that holds a system at its target."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.values import Array

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

# Residuals are shares of the rates that the states and inputs cause at their usual sizes.
_HELD = 1e-6  # Accepts a target that was given to about seven digits.
_ROUND_OFF = 1e-14  # No search can improve on this.
_NUDGE = 1e-4  # The relative step of the differences that measure those rates
_ZOOMS = (1.0, 1e-5, 1e-10)  # Of the limits' width, which may be far larger than the answer.


def holding_input(system: "System") -> Array:
    """The input within the limits that makes the target a fixed point; zero where zero will do.

    Where several inputs would do, the search heads for the one with the least u'Ru.
    """
    low, high = system.limits.T
    u: Array = np.clip(np.zeros(system.m), low, high)

    def miss(u: Array) -> float:
        return float(_shares(system, u).max())

    guesses = (u, (low + high) / 2, 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high)
    for guess, zoom in itertools.product(guesses, _ZOOMS):
        if system.m == 0 or miss(u) <= _ROUND_OFF:
            break
        if np.isfinite(miss(guess)):
            u = min(u, _solve(system, guess, zoom), key=miss)
    if miss(u) <= _HELD:
        return u

    target = ", ".join(f"{value:g}" for value in system.target)
    if not np.isfinite(miss(u)):
        raise InputError(
            f"The equations are not finite at the target ({target}). Set a `target` at which they "
            "are defined."
        )
    residual, worst = _residual(system, u), np.argsort(-_shares(system, u))[:3]
    left = ", ".join(f"{residual[i]:.4g} in {system.states[i]}" for i in worst if residual[i])
    raise InputError(
        f"The target ({target}) cannot be held: the best input within the limits leaves a residual "
        f"of {left}. Set `target` to a fixed point (give all its digits), or widen the limits."
    )


def _residual(system: "System", u: Array) -> Array:
    return system.f(system.target, u) - (system.target if system.discrete else 0.0)


def _rate_sizes(system: "System", u: Array) -> Array:
    """For each equation, the size of its largest term near the target, plus its residual."""
    sizes = np.maximum(np.abs(system.start).max(axis=1), np.abs(system.target))
    nudges = _NUDGE * np.diag(np.append(np.where(sizes > 0, sizes, 1.0), u))
    nudged = system.f(system.target + nudges[:, : system.n], u + nudges[:, system.n :])
    with np.errstate(all="ignore"):
        changes = np.abs(nudged - system.f(system.target, u)) / _NUDGE
    return np.asarray(np.nan_to_num(changes, posinf=0.0).max(axis=0) + np.abs(_residual(system, u)))


def _shares(system: "System", u: Array) -> Array:
    residual = np.abs(_residual(system, u))
    with np.errstate(all="ignore"):
        shares = np.where(residual == 0, 0.0, residual / _rate_sizes(system, u))
    return np.nan_to_num(shares, nan=np.inf, posinf=np.inf)


def _solve(system: "System", guess: Array, zoom: float) -> Array:
    from scipy.optimize import least_squares  # Slow to import, and most targets never need it.

    units = 1 / np.sqrt(system.R.diagonal())
    units *= zoom * (np.diff(system.limits)[:, 0] / units).min()
    rates = np.maximum(_rate_sizes(system, guess), _rate_sizes(system, guess + units))
    rates[rates == 0] = 1.0

    def residual(v: Array) -> Array:
        # LAPACK would print a complaint about a NaN.
        return np.asarray_chkfinite(_residual(system, v * units) / rates)

    limits = system.limits.T / units
    try:
        with np.errstate(all="ignore"):
            fit = least_squares(
                residual, guess / units, "3-point", limits, "dogbox", 1e-15, 1e-15, gtol=None
            )
    except (ValueError, np.linalg.LinAlgError):  # The search met a NaN.
        return guess
    return np.asarray(np.clip(fit.x * units, *system.limits.T))

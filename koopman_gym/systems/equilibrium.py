"""Fixed points of a plant, and the constant inputs that hold it there."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from koopman_gym.values import Array, Mask

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

# Residuals are shares of the rates that the states and inputs cause at their usual sizes.
_HELD = 1e-6  # Accepts a target that was given to about seven digits.
_SOLVED = 1e-10  # A search that has really converged ends below this.
_ROUND_OFF = 1e-14  # No search can improve on this.
_NUDGE = 1e-4  # The relative step of the differences that measure those rates
_ZOOMS = (1.0, 1e-5, 1e-10)  # Of the limits' width, which may be far larger than the answer.
_PULL = 1e-5  # Towards the guess, per unit moved: it picks the nearest of many fixed points.
_ZERO = 1e-10  # In units. A solved state that is this small is zero but for round-off.
_EVALUATIONS = 200


class Equilibria:
    """Only the equations of the `resting` states have to balance."""

    def __init__(self, system: "System", resting: Mask) -> None:
        self._system, self._resting = system, resting

    def holds(self, x: Array, u: Array) -> bool:
        return self._miss(x, u) <= _HELD

    def sizes(self, x: Array) -> Array:
        sizes = np.maximum(np.abs(self._system.start).max(axis=1), np.abs(x))
        return np.where(sizes > 0, sizes, 1.0)

    def best_input(self, x: Array) -> Array:
        """The input within the limits that comes nearest to holding x; zero where zero will do.

        Where several inputs would do, the search heads for the one with the least u'Ru.
        """
        low, high = self._system.limits.T
        u: Array = np.clip(np.zeros(self._system.m), low, high)
        guesses = (u, (low + high) / 2, 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high)
        for guess, zoom in itertools.product(guesses, _ZOOMS):
            if self._system.m == 0 or self._miss(x, u) <= _ROUND_OFF:
                break
            if np.isfinite(self._miss(x, guess)):
                u = min(u, self._solve_input(x, guess, zoom), key=lambda u: self._miss(x, u))
        return u

    def nearest(
        self, guess: Array, box: Array, units: Array, centre: Array | None = None
    ) -> tuple[Array, Array] | None:
        """A fixed point within `box` (n, 2) and its input, searched for from `guess`.

        Among many, it is the nearest in `units` to `centre`, or to the guess.
        """
        system, free = self._system, box[:, 0] < box[:, 1]
        guess = np.clip(guess, *box.T)
        u = self.best_input(guess)
        if not (free.any() and np.isfinite(self._miss(guess, u))):
            return None
        input_units = self.input_units(guess, u)
        origin = np.append((guess if centre is None else centre)[free], u)
        steps = np.append(units[free], input_units)
        rates = np.maximum(self._rate_sizes(guess, u), self._rate_sizes(guess, u + input_units))
        rates[rates == 0] = 1.0
        sides = (np.vstack([box[free], system.limits]).T - origin) / steps

        def point(moves: Array) -> tuple[Array, Array]:
            x, (states, inputs) = guess.copy(), np.split(origin + steps * moves, [free.sum()])
            x[free] = states
            return x, inputs

        def residual(moves: Array) -> Array:
            return self._residual(*point(moves)) / rates

        def pulled(moves: Array) -> Array:
            return np.append(residual(moves), _PULL * moves[: free.sum()])

        moves = (np.append(guess[free], u) - origin) / steps
        for function in (pulled, residual):
            moves = _least_squares(function, moves, sides)
        x, u = point(moves)
        tidy = np.where(free & (np.abs(x) < _ZERO * units), 0.0, x)
        for candidate in ((tidy, self.best_input(tidy)), (x, np.clip(u, *system.limits.T))):
            if self._miss(*candidate) <= _SOLVED:
                return candidate
        return None

    def worst_residuals(self, x: Array, u: Array) -> str | None:
        """`0.5 in x1, -2 in x2`; None if the equations are not finite."""
        if not np.isfinite(self._miss(x, u)):
            return None
        residual, worst = self._residual(x, u), np.argsort(-self._shares(x, u))[:3]
        states = self._system.states
        return ", ".join(f"{residual[i]:.4g} in {states[i]}" for i in worst if residual[i])

    def _residual(self, x: Array, u: Array) -> Array:
        system = self._system
        motion = system.difference(system.f(x, u), x) if system.discrete else system.f(x, u)
        return np.where(self._resting | ~np.isfinite(motion), motion, 0.0)

    def _rate_sizes(self, x: Array, u: Array) -> Array:
        """For each equation, the size of its largest term near x, plus its residual."""
        system = self._system
        nudges = _NUDGE * np.diag(np.append(self.sizes(x), u))
        nudged = system.f(x + nudges[:, : system.n], u + nudges[:, system.n :])
        with np.errstate(all="ignore"):
            changes = np.abs(nudged - system.f(x, u)) / _NUDGE
        largest = np.nan_to_num(changes, posinf=0.0).max(axis=0)
        return np.asarray(largest + np.abs(self._residual(x, u)))

    def _shares(self, x: Array, u: Array) -> Array:
        residual = np.abs(self._residual(x, u))
        with np.errstate(all="ignore"):
            shares = np.where(residual == 0, 0.0, residual / self._rate_sizes(x, u))
        return np.nan_to_num(shares, nan=np.inf, posinf=np.inf)

    def _miss(self, x: Array, u: Array) -> float:
        return float(self._shares(x, u).max())

    def input_units(self, x: Array, u: Array) -> Array:
        """For each input, the change that matters as much as the states do, or its whole range."""
        widths = np.diff(self._system.limits)[:, 0]
        rates = self._rate_sizes(x, u)
        with np.errstate(all="ignore"):
            nudged = self._system.f(x, u + _NUDGE * np.diag(widths))
            effects = np.abs(nudged - self._system.f(x, u)) / _NUDGE / rates
        return np.asarray(widths / np.nan_to_num(effects, posinf=0.0).max(axis=1, initial=1.0))

    def _solve_input(self, x: Array, guess: Array, zoom: float) -> Array:
        system = self._system
        units = 1 / np.sqrt(system.R.diagonal())
        units *= zoom * (np.diff(system.limits)[:, 0] / units).min()
        rates = np.maximum(self._rate_sizes(x, guess), self._rate_sizes(x, guess + units))
        rates[rates == 0] = 1.0
        found = _least_squares(
            lambda v: self._residual(x, v * units) / rates, guess / units, system.limits.T / units
        )
        return np.asarray(np.clip(found * units, *system.limits.T))


def _least_squares(residual: Callable[[Array], Array], guess: Array, sides: Array) -> Array:
    """The guess itself if the search meets a NaN that it cannot step back from."""
    from scipy.optimize import least_squares  # Slow to import, and most targets never need it.

    def jacobian(point: Array) -> Array:
        nudges = np.finfo(float).eps ** (1 / 3) * np.maximum(np.abs(point), 1)
        columns = []
        for nudge in np.diag(nudges):
            above, below = np.clip([point + nudge, point - nudge], *sides)
            columns.append((residual(above) - residual(below)) / (above - below).sum())
        return np.asarray_chkfinite(columns).T  # LAPACK would print a complaint about a NaN.

    settings = {"method": "dogbox", "ftol": 1e-15, "xtol": 1e-15, "gtol": None}
    try:
        with np.errstate(all="ignore"):
            first = np.clip(guess, *sides)
            fit = least_squares(residual, first, jacobian, sides, max_nfev=_EVALUATIONS, **settings)
    except (ValueError, np.linalg.LinAlgError):
        return guess
    return np.asarray(fit.x)

"""Fixed points of a plant, and the constant inputs that hold it there."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from koopman_gym.systems.equations import joined
from koopman_gym.systems.newton import find_roots
from koopman_gym.systems.plant import Plant
from koopman_gym.systems.starts import Starts
from koopman_gym.values import Array, Mask

# Residuals are shares of the rates that the states and inputs cause at their usual sizes.
_HELD = 1e-6  # Accepts a target that was given to about seven digits.
_SOLVED = 1e-10  # A search that has really converged ends below this.
_ROUND_OFF = 1e-14  # No search can improve on this.
_STEP = 1e-4  # The relative step of the differences that measure those rates
_INPUT_UNITS = (1.0, 1e-5, 1e-10)  # Shares of the limits, which may be far larger than the answer.
_REGULARISATION = 1e-5  # Per unit moved from the guess: it picks the nearest of many fixed points.
_ZERO = 1e-10  # In units. A solved state that is this small is zero but for round-off.
_EVALUATIONS = 200
_MOST_GUESSES = 256
_MOST_WORK = 2e6  # In guesses x (states + inputs)^3


@dataclass(frozen=True, eq=False)
class Equilibria:
    """Only the equations of the `resting` states have to balance.

    The starts give the states' sizes, and the weight R chooses among inputs.
    """

    plant: Plant
    starts: Starts
    R: Array
    resting: Mask

    @property
    def affordable_guesses(self) -> int:
        return int(np.clip(_MOST_WORK / (self.plant.n + self.plant.m) ** 3, 1, _MOST_GUESSES))

    def search(self, guesses: Array, box: Array, units: Array) -> Array:
        """The equilibria (x, u) within `box` (n + m, 2) that the rows of `guesses` lead to.

        `units` (n + m,) are the sizes of the states and inputs.
        """

        def motion(points: Array) -> Array:
            return self.plant.motion(points)[..., self.resting]

        points, converged = find_roots(motion, guesses, box, units)
        return points[converged]

    def holds(self, x: Array, u: Array) -> bool:
        return self._imbalance(x, u) <= _HELD

    def sizes(self, x: Array) -> Array:
        sizes = np.maximum(np.abs(self.starts.box).max(axis=1), np.abs(x))
        return np.where(sizes > 0, sizes, 1.0)

    def best_input(self, x: Array) -> Array:
        """The input within the limits that comes nearest to holding x; zero where zero will do.

        Where several inputs would do, the search heads for the one with the least u'Ru.
        """
        low, high = self.plant.limits.T
        u: Array = np.clip(np.zeros(self.plant.m), low, high)
        guesses = (u, (low + high) / 2, 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high)
        for guess, share in itertools.product(guesses, _INPUT_UNITS):
            if self.plant.m == 0 or self._imbalance(x, u) <= _ROUND_OFF:
                break
            if np.isfinite(self._imbalance(x, guess)):
                u = min(u, self._solve_input(x, guess, share), key=lambda u: self._imbalance(x, u))
        return u

    def nearest(
        self, guess: Array, box: Array, units: Array, centre: Array | None = None
    ) -> tuple[Array, Array] | None:
        """A fixed point within `box` (n, 2) and its input, searched for from `guess`.

        Among many, it is the nearest in `units` to `centre`, or to the guess.
        """
        plant, free = self.plant, box[:, 0] < box[:, 1]
        guess = np.clip(guess, *box.T)
        u = self.best_input(guess)
        if not (free.any() and np.isfinite(self._imbalance(guess, u))):
            return None
        input_units = self.input_units(guess, u)
        origin = np.append((guess if centre is None else centre)[free], u)
        steps = np.append(units[free], input_units)
        rates = np.maximum(self._rate_sizes(guess, u), self._rate_sizes(guess, u + input_units))
        rates[rates == 0] = 1.0
        sides = (np.vstack([box[free], plant.limits]).T - origin) / steps

        def point(moves: Array) -> tuple[Array, Array]:
            x, (states, inputs) = guess.copy(), np.split(origin + steps * moves, [free.sum()])
            x[free] = states
            return x, inputs

        def residual(moves: Array) -> Array:
            return self._residual(*point(moves)) / rates

        def regularised(moves: Array) -> Array:
            return np.append(residual(moves), _REGULARISATION * moves[: free.sum()])

        moves = (np.append(guess[free], u) - origin) / steps
        for function in (regularised, residual):
            moves = _least_squares(function, moves, sides)
        x, u = point(moves)
        rounded = np.where(free & (np.abs(x) < _ZERO * units), 0.0, x)
        for candidate in ((rounded, self.best_input(rounded)), (x, np.clip(u, *plant.limits.T))):
            if self._imbalance(*candidate) <= _SOLVED:
                return candidate
        return None

    def worst_residuals(self, x: Array, u: Array) -> str | None:
        """`0.5 in x1, -2 in x2`; None if the equations are not finite."""
        if not np.isfinite(self._imbalance(x, u)):
            return None
        residual, worst = self._residual(x, u), np.argsort(-self._relative_residuals(x, u))[:3]
        states = self.plant.equations.states
        return ", ".join(f"{residual[i]:.4g} in {states[i]}" for i in worst if residual[i])

    def _residual(self, x: Array, u: Array) -> Array:
        motion = self.plant.motion(joined(x, u))
        return np.where(self.resting | ~np.isfinite(motion), motion, 0.0)

    def _rate_sizes(self, x: Array, u: Array) -> Array:
        """For each equation, the size of its largest term near x, plus its residual."""
        plant = self.plant
        differences = _STEP * np.diag(np.append(self.sizes(x), u))
        moved = plant.f(x + differences[:, : plant.n], u + differences[:, plant.n :])
        with np.errstate(all="ignore"):
            changes = np.abs(moved - plant.f(x, u)) / _STEP
        largest = np.nan_to_num(changes, posinf=0.0).max(axis=0)
        return np.asarray(largest + np.abs(self._residual(x, u)))

    def _relative_residuals(self, x: Array, u: Array) -> Array:
        residual = np.abs(self._residual(x, u))
        if not residual.any():
            return residual
        with np.errstate(all="ignore"):
            shares = np.where(residual == 0, 0.0, residual / self._rate_sizes(x, u))
        return np.nan_to_num(shares, nan=np.inf, posinf=np.inf)

    def _imbalance(self, x: Array, u: Array) -> float:
        return float(self._relative_residuals(x, u).max())

    def input_units(self, x: Array, u: Array) -> Array:
        """For each input, the change that matters as much as the states do, or its whole range."""
        widths = np.diff(self.plant.limits)[:, 0]
        rates = self._rate_sizes(x, u)
        with np.errstate(all="ignore"):
            moved = self.plant.f(x, u + _STEP * np.diag(widths))
            effects = np.abs(moved - self.plant.f(x, u)) / _STEP / rates
        return np.asarray(widths / np.nan_to_num(effects, posinf=0.0).max(axis=1, initial=1.0))

    def _solve_input(self, x: Array, guess: Array, share: float) -> Array:
        plant = self.plant
        units = 1 / np.sqrt(self.R.diagonal())
        units *= share * (np.diff(plant.limits)[:, 0] / units).min()
        rates = np.maximum(self._rate_sizes(x, guess), self._rate_sizes(x, guess + units))
        rates[rates == 0] = 1.0
        found = _least_squares(
            lambda v: self._residual(x, v * units) / rates, guess / units, plant.limits.T / units
        )
        return np.asarray(np.clip(found * units, *plant.limits.T))


def _least_squares(residual: Callable[[Array], Array], guess: Array, sides: Array) -> Array:
    """The guess itself if the search meets a NaN that it cannot step back from.

    This, and not `find_roots`, has to find a target and its holding input: their last digits are
    in the fingerprints of stored agents.
    """
    from scipy.optimize import least_squares  # Slow to import, and most targets never need it.

    def jacobian(point: Array) -> Array:
        differences = np.finfo(float).eps ** (1 / 3) * np.maximum(np.abs(point), 1)
        columns = []
        for difference in np.diag(differences):
            above, below = np.clip([point + difference, point - difference], *sides)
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

"""How to excite an unknown, perhaps unstable plant, from its spaces, its cost and its starts.

Episodes are short, the input starts gentle, and each stops before the state can get far: well
inside the observation space, and within a few times the spread of the starts, or the distance that
costs as much as they do. Where the plant's own noise hides the input's effect, the input grows.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from koopman_gym.systems.system import System
from koopman_gym.values import Array

_REACH = 5.0  # In spreads of the starts: far enough for the nonlinear terms to show.
_AT_REST = 1e-3  # Starts within this share of a first step's motion say nothing of a state's size.
_USEFUL = 10.0  # Inputs this many times what costs as much as the starts are of no use to a law.
_FLOW_LENGTH = 40  # Steps an episode
_MAP_LENGTH = 15  # A map forgets its start sooner than a sampled flow.
_KEEPS_ACTION = 0.7  # The chance at each step; an input held a while moves the slow states too.

# Amplitudes are shares of the way to the ends of the useful inputs.
_LEAST_AMPLITUDE = 1e-3  # Any less would be lost in a measurement's noise.
_FIRST_AMPLITUDE = 0.03  # Gentle, as the plant may be unstable.
_LARGEST_AMPLITUDE = 0.5
_AGAINST_NOISE = 4.0  # The largest where noise hides the effect: mostly at the ends
_GROWTH = 1.3  # After an episode that ran for over half its length
_DECAY = 0.85  # After one that had to stop sooner
_REVIEWS = 10  # How often it looks whether the inputs' effects show


class Region:
    """The readings that are safe, judged by the `starts` (k, p).

    Attributes: `angle` marks the readings that are angles. `useful_inputs` (m,) cost far more than
    the farthest start.
    """

    def __init__(self, system: System, plant: Any, starts: Array) -> None:
        from koopman_gym.simulation.symbolic import linearised  # CasADi is slow to import.

        cost, shown = system.derived(linearised), system.sensors.shown  # Its A and B stay unseen.
        self.angle = np.array([i is not None and system.angle[i] for i in shown], dtype=bool)
        weights = np.array([0.0 if i is None else cost.Q[i, i] for i in shown])
        self._target = system.sensors.read(system.target)
        self._spread = np.abs(starts - self._target).max(axis=0)
        start_cost = weights @ self._spread**2
        self.useful_inputs: Array = _USEFUL * np.sqrt(start_cost / cost.R.diagonal())
        as_costly = np.sqrt(start_cost / np.where(weights > 0, weights, np.inf))
        self._reach = np.maximum(_REACH * self._spread, as_costly)
        space = plant.observation_space
        self._low = np.where(self.angle, -np.inf, (space.low + starts.min(axis=0)) / 2)
        self._high = np.where(self.angle, np.inf, (space.high + starts.max(axis=0)) / 2)

    def is_safe(self, path: list[Array]) -> bool:
        """Whether it stays inside if it goes on as it does for two more steps."""
        motion = path[-1] - path[-2]
        if len(path) == 2:  # Only the observation space holds back a state that starts at rest.
            self._reach[self._spread <= _AT_REST * np.abs(motion)] = np.inf
        x = path[-1] + 2 * motion
        is_inside = (self._low < x) & (x < self._high)
        return bool((is_inside & (np.abs(x - self._target) <= self._reach)).all())


class Excitation:
    """Random pushes from the input `centre`, for episodes of `length` steps, times a `share`."""

    def __init__(
        self, system: System, plant: Any, region: Region, share: float, rng: np.random.Generator
    ) -> None:
        self.length = _MAP_LENGTH if system.discrete else _FLOW_LENGTH
        low, high = self._inputs = _drawn_in(plant.action_space, region.useful_inputs)
        self.centre = np.where((low < 0) & (high > 0), 0.0, (low + high) / 2)
        self._share, self._rng, self._reviews = share, rng, 0
        self._amplitude, self._least = _FIRST_AMPLITUDE, _LEAST_AMPLITUDE

    def pushes(self, steps: int) -> Iterator[Array]:
        for step in range(steps):
            fresh = self._amplitude * (self._rng.uniform(*self._inputs) - self.centre)
            if not step or self._rng.random() >= _KEEPS_ACTION:
                push = self._share * fresh.clip(*(self._inputs - self.centre))
            yield push

    def adapt(self, steps: int, crashed: bool) -> None:
        """After an episode of so many steps. An agent's counts as several."""
        if crashed:
            self._amplitude /= 2
            self._least = max(self._least / 2, _LEAST_AMPLITUDE)
        if steps > self.length / 2:
            growth = _GROWTH ** (1 if crashed else np.clip(steps // self.length, 1, _REVIEWS))
            self._amplitude = min(self._amplitude * growth, max(_LARGEST_AMPLITUDE, self._least))
        else:
            self._amplitude = max(self._amplitude * _DECAY, self._least)

    def review(self, states: list[Array], inputs: list[Array], steps: int, budget: int) -> None:
        """Now and then, double the pushes if their effects do not show in these episodes."""
        if self._share and steps * _REVIEWS // budget > self._reviews:
            self._reviews += 1
            if _is_too_weak(states, inputs):
                self._amplitude = self._least = min(2 * self._amplitude, _AGAINST_NOISE)


def _is_too_weak(states: list[Array], inputs: list[Array]) -> bool:
    """Whether a rough model leaves more unexplained than some input does where it does most."""
    x, u = np.vstack([path[:-1] for path in states]), np.vstack(inputs)
    moves = np.vstack([np.diff(path, axis=0) for path in states])
    x, u = ((v - v.mean(axis=0)) / (v.std(axis=0) + 1e-300) for v in (x, u))
    terms = np.hstack([u, np.ones((len(x), 1)), x, x**2, x**3, x**4])
    weights = np.linalg.lstsq(terms, moves)[0]
    unexplained = (moves - terms @ weights).std(axis=0)
    effects = np.abs(weights[: u.shape[1]])
    moved = np.argmax(effects / (moves.std(axis=0) + 1e-300), axis=1)
    return bool((effects[np.arange(len(moved)), moved] < unexplained[moved]).any())


def _drawn_in(space: Any, useful: Array) -> tuple[Array, Array]:
    """The input's limits, drawn in towards zero where they are far wider than is `useful`."""
    narrowed = (space.low <= 0) & (space.high >= 0) & (useful > 0)
    useful = np.where(narrowed, useful, np.inf)
    return np.maximum(space.low, -useful), np.minimum(space.high, useful)

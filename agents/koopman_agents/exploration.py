"""Experiments on an unknown, perhaps unstable plant, through `reset` and `step` alone.

Episodes are short, the input starts gentle, and each stops before the state can get far: well
inside the observation space, and within a few times the spread of the starts. A state that starts
at rest has no spread, so only the observation space holds it back. Where the plant's own noise
hides the input's effect, the input grows.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_agents.arrays import Array, Mask

_RESETS = 30  # They show where episodes start, and cost no steps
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
_GROWTH = 1.3  # After an episode that ran for over half its length
_DECAY = 0.85  # After one that had to stop sooner
_REVIEWS = 10  # How often it looks whether the inputs' effects show


@dataclass(frozen=True, eq=False)
class PriorKnowledge:
    """All that the agent is told besides `reset`, `step` and the spaces.

    `discrete` says whether the cost is a sum or an integral, of e'Qe + 2 e'Sv + v'Rv.
    """

    dt: float
    Q: Array
    R: Array
    S: Array
    target: Array
    angle: Mask
    discrete: bool
    states: tuple[str, ...]
    inputs: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Experiment:
    states: list[Array]
    inputs: list[Array]
    steps: int
    crashes: int


def explore(plant: Any, prior: PriorKnowledge, budget: int, rng: np.random.Generator) -> Experiment:
    explorer = _Explorer(plant, prior, rng)
    length = _MAP_LENGTH if prior.discrete else _FLOW_LENGTH
    states, inputs = [], []
    steps, crashes, reviews = 0, 0, 0
    amplitude, least = _FIRST_AMPLITUDE, _LEAST_AMPLITUDE
    while steps < budget:
        path, actions, crashed = explorer.episode(amplitude, min(length, budget - steps))
        steps += len(actions) + crashed
        crashes += crashed
        if crashed:
            amplitude, least = amplitude / 2, max(least / 2, _LEAST_AMPLITUDE)
        if len(actions) > length / 2:
            amplitude = min(amplitude * _GROWTH, _LARGEST_AMPLITUDE)
        else:
            amplitude = max(amplitude * _DECAY, least)
        if actions:
            states.append(np.array(path))
            inputs.append(np.array(actions))
        if states and steps * _REVIEWS // budget > reviews:
            reviews += 1
            if _is_too_weak(states, inputs):
                amplitude = least = min(2 * amplitude, _LARGEST_AMPLITUDE)
    return Experiment(states, inputs, steps, crashes)


class _Explorer:
    """It knows the safe region and the useful inputs, from where the plant's episodes start."""

    def __init__(self, plant: Any, prior: PriorKnowledge, rng: np.random.Generator) -> None:
        self._plant, self._prior, self._rng = plant, prior, rng
        plant.reset(seed=int(rng.integers(2**31)))
        starts = np.array([plant.reset()[0] for _ in range(_RESETS)], dtype=float)
        self._spread = np.abs(starts - prior.target).max(axis=0)
        self._reach = _REACH * self._spread
        space = plant.observation_space
        self._low = np.where(prior.angle, -np.inf, (space.low + starts.min(axis=0)) / 2)
        self._high = np.where(prior.angle, np.inf, (space.high + starts.max(axis=0)) / 2)
        low, high = self._inputs = _useful_inputs(plant.action_space, prior, self._spread)
        self._centre = np.where((low < 0) & (high > 0), 0.0, (low + high) / 2)

    def episode(self, amplitude: float, steps: int) -> tuple[list[Array], list[Array], bool]:
        """Its states and inputs, and whether one further step crashed."""
        path, actions = [np.array(self._plant.reset()[0], dtype=float)], list[Array]()
        for _ in range(steps):
            action = self._centre + amplitude * (self._rng.uniform(*self._inputs) - self._centre)
            if actions and self._rng.random() < _KEEPS_ACTION:
                action = actions[-1]
            observation, _, crashed, truncated, _ = self._plant.step(action)
            if crashed:  # Its last observation is clipped, so it is no measurement.
                return path, actions, True
            turns = np.rint((observation - path[-1]) / math.tau) * self._prior.angle
            state = observation - math.tau * turns  # A model cannot follow a jump.
            motion = state - path[-1]
            if not actions:
                self._reach[self._spread <= _AT_REST * np.abs(motion)] = np.inf
            path.append(np.array(state, dtype=float))
            actions.append(action)
            if truncated or not self._is_safe(state + 2 * motion):
                break
        return path, actions, False

    def _is_safe(self, x: Array) -> bool:
        is_inside = (self._low < x) & (x < self._high)
        is_near = np.abs(x - self._prior.target) <= self._reach
        return bool((is_inside & is_near).all())


def _is_too_weak(states: list[Array], inputs: list[Array]) -> bool:
    """Whether some input moves every state by less than what a rough model leaves unexplained."""
    x, u = np.vstack([path[:-1] for path in states]), np.vstack(inputs)
    moves = np.vstack([np.diff(path, axis=0) for path in states])
    x, u = ((v - v.mean(axis=0)) / (v.std(axis=0) + 1e-300) for v in (x, u))
    terms = np.hstack([u, np.ones((len(x), 1)), x, x**2, x**3, x**4])
    weights = np.linalg.lstsq(terms, moves)[0]
    unexplained = (moves - terms @ weights).std(axis=0)
    return bool((np.abs(weights[: u.shape[1]]) < unexplained).all(axis=1).any())


def _useful_inputs(space: Any, prior: PriorKnowledge, spread: Array) -> tuple[Array, Array]:
    """The input's limits, drawn in towards zero where they are far wider than the cost allows."""
    useful = _USEFUL * np.sqrt(prior.Q.diagonal() @ spread**2 / prior.R.diagonal())
    narrowed = (space.low <= 0) & (space.high >= 0) & (useful > 0)
    useful = np.where(narrowed, useful, np.inf)
    return np.maximum(space.low, -useful), np.minimum(space.high, useful)

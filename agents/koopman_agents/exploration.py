"""Experiments on an unknown, perhaps unstable plant, through `reset` and `step` alone.

They are short, the input starts gentle, and each stops before the state can get far: well inside
the observation space, and within a few times the spread of the starts. A state that starts at
rest has no spread, so only the observation space holds it back. Where the plant's own noise drowns
the input, the input grows.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_agents.arrays import Array, Mask

_LOOKS = 30  # Resets, which show where episodes start and cost no steps
_REACH = 5.0  # In spreads of the starts: far enough for the nonlinear terms to show.
_AT_REST = 1e-3  # Starts within this share of a first step's motion say nothing of a state's size.
_USEFUL = 10.0  # Inputs this many times what costs as much as the starts are of no use to a law.
_FLOW_LENGTH = 40  # Steps an experiment
_MAP_LENGTH = 15  # A map forgets its start sooner than a sampled flow.
_KEEPS_ACTION = 0.7  # The chance at each step; an input held a while moves the slow states too.

# Pushes are shares of the way to the ends of the useful inputs.
_LEAST_PUSH = 1e-3  # Any less would drown in a measurement's noise.
_FIRST_PUSH = 0.03  # Gentle, as the plant may be unstable.
_LARGEST_PUSH = 0.5
_PUSH_GROWTH = 1.3  # After an experiment that ran for over half its length
_PUSH_DECAY = 0.85  # After one that had to stop sooner
_REVIEWS = 10  # How often it looks whether the inputs can be heard


@dataclass(frozen=True, eq=False)
class Task:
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


def explore(plant: Any, task: Task, budget: int, rng: np.random.Generator) -> Experiment:
    plant.reset(seed=int(rng.integers(2**31)))
    starts = np.array([plant.reset()[0] for _ in range(_LOOKS)], dtype=float)
    spread = np.abs(starts - task.target).max(axis=0)
    reach = _REACH * spread
    low = np.where(task.angle, -np.inf, (plant.observation_space.low + starts.min(axis=0)) / 2)
    high = np.where(task.angle, np.inf, (plant.observation_space.high + starts.max(axis=0)) / 2)
    length = _MAP_LENGTH if task.discrete else _FLOW_LENGTH
    floor, ceiling = _useful_inputs(plant.action_space, task, spread)
    rest = np.where((floor < 0) & (ceiling > 0), 0.0, (floor + ceiling) / 2)

    states, inputs = [], []
    steps, crashes, reviews = 0, 0, 0
    push, least_push = _FIRST_PUSH, _LEAST_PUSH
    while steps < budget:
        path, actions = [np.array(plant.reset()[0], dtype=float)], list[Array]()
        going = True
        while going and steps < budget and len(actions) < length:
            fresh = rest + push * (rng.uniform(floor, ceiling) - rest)
            action = actions[-1] if actions and rng.random() < _KEEPS_ACTION else fresh
            observation, _, crashed, truncated, _ = plant.step(action)
            steps += 1
            crashes += bool(crashed)
            if crashed:  # Its last observation is clipped, so it is no measurement.
                push, least_push = push / 2, max(least_push / 2, _LEAST_PUSH)
                break
            turns = np.rint((observation - path[-1]) / math.tau) * task.angle
            observation = observation - math.tau * turns  # A model cannot follow a jump.
            motion = observation - path[-1]
            if not actions:
                reach[spread <= _AT_REST * np.abs(motion)] = np.inf
            ahead = observation + 2 * motion
            safe = (low < ahead) & (ahead < high) & (np.abs(ahead - task.target) <= reach)
            going = not truncated and bool(safe.all())
            path.append(np.array(observation, dtype=float))
            actions.append(action)
        if len(actions) > length / 2:
            push = min(push * _PUSH_GROWTH, _LARGEST_PUSH)
        else:
            push = max(push * _PUSH_DECAY, least_push)
        if actions:
            states.append(np.array(path))
            inputs.append(np.array(actions))
        if states and steps * _REVIEWS // budget > reviews:
            reviews += 1
            if _is_drowned(states, inputs):
                push = least_push = min(2 * push, _LARGEST_PUSH)
    return Experiment(states, inputs, steps, crashes)


def _is_drowned(states: list[Array], inputs: list[Array]) -> bool:
    """Whether some input moves every state by less than what a rough model leaves unexplained."""
    x, u = np.vstack([path[:-1] for path in states]), np.vstack(inputs)
    moves = np.vstack([np.diff(path, axis=0) for path in states])
    x, u = ((v - v.mean(axis=0)) / (v.std(axis=0) + 1e-300) for v in (x, u))
    terms = np.hstack([u, np.ones((len(x), 1)), x, x**2, x**3, x**4])
    weights = np.linalg.lstsq(terms, moves)[0]
    unexplained = (moves - terms @ weights).std(axis=0)
    return bool((np.abs(weights[: u.shape[1]]) < unexplained).all(axis=1).any())


def _useful_inputs(space: Any, task: Task, spread: Array) -> tuple[Array, Array]:
    """The input's limits, drawn in towards zero where they are far wider than the cost allows."""
    useful = _USEFUL * np.sqrt(task.Q.diagonal() @ spread**2 / task.R.diagonal())
    narrowed = (space.low <= 0) & (space.high >= 0) & (useful > 0)
    useful = np.where(narrowed, useful, np.inf)
    return np.maximum(space.low, -useful), np.minimum(space.high, useful)

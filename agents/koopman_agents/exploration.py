"""Experiments on an unknown, perhaps unstable plant, through `reset` and `step` alone.

They are short, the input starts gentle, and each stops before the state can get far: well inside
the observation space, and within a few times the spread of the starts.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.systems.values import Array

_LOOKS = 30  # Resets, which show where episodes start and cost no steps
_REACH = 5.0
_FIRST_PUSH, _LARGEST_PUSH = 0.03, 0.5  # Of the way to the input's limits


@dataclass(frozen=True, eq=False)
class Experiment:
    states: list[Array]
    inputs: list[Array]
    steps: int
    crashes: int


def explore(
    plant: Any, target: Array, budget: int, length: int, rng: np.random.Generator
) -> Experiment:
    plant.reset(seed=int(rng.integers(2**31)))
    starts = np.array([plant.reset()[0] for _ in range(_LOOKS)], dtype=float)
    reach = _REACH * (np.abs(starts - target).max(axis=0) + 1e-3)
    low = np.maximum(target - reach, (plant.observation_space.low + starts.min(axis=0)) / 2)
    high = np.minimum(target + reach, (plant.observation_space.high + starts.max(axis=0)) / 2)
    floor, ceiling = plant.action_space.low, plant.action_space.high
    rest = np.where((floor < 0) & (ceiling > 0), 0.0, (floor + ceiling) / 2)

    states, inputs = [], []
    steps, crashes, push = 0, 0, _FIRST_PUSH
    while steps < budget:
        path, actions = [np.array(plant.reset()[0], dtype=float)], list[Array]()
        going = True
        while going and steps < budget and len(actions) < length:
            fresh = rest + push * (rng.uniform(floor, ceiling) - rest)
            action = actions[-1] if actions and rng.random() < 0.7 else fresh
            observation, _, crashed, truncated, _ = plant.step(action)
            steps += 1
            crashes += bool(crashed)
            if crashed:  # Its last observation is clipped, so it is no measurement.
                push /= 2
                break
            ahead = observation + 2 * (observation - path[-1])
            going = not truncated and bool(((low < ahead) & (ahead < high)).all())
            path.append(np.array(observation, dtype=float))
            actions.append(action)
        push = (
            min(push * 1.3, _LARGEST_PUSH) if len(actions) > length / 2 else max(push * 0.85, 1e-3)
        )
        if actions:
            states.append(np.array(path))
            inputs.append(np.array(actions))
    return Experiment(states, inputs, steps, crashes)

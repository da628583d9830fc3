"""The environment as a learner sees it: scaled, in short episodes, with a mild crash charge."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import batch_space

from koopman_agents.arrays import Array
from koopman_agents.plain_env import CUSTOM_ID, plain_env
from koopman_gym import LiftObservation, System

_TYPICAL_INPUT = 1 / 8  # Of the width between the limits


class TrainingEnv(gymnasium.vector.VectorWrapper):
    """Observations are `(lifting(x) - centre) / scale`, with both fixed from the box of starts."""

    def __init__(self, system: System, settings: Mapping[str, Any]) -> None:
        points, lifted = _sample_states(system), settings["lifted"]
        errors = points - system.target
        wall = settings["wall"] * np.abs(errors).max(axis=0)
        low = np.maximum(system.bounds[:, 0], np.minimum(system.target - wall, system.start[:, 0]))
        high = np.minimum(system.bounds[:, 1], np.maximum(system.target + wall, system.start[:, 1]))
        walled = system.replace(**{"system.bounds": np.column_stack([low, high])})
        super().__init__(
            gymnasium.make_vec(
                CUSTOM_ID,
                settings["n_envs"],
                max_episode_steps=-1,
                autoreset_mode="Disabled",
                system=walled,
            )
        )

        if lifted is True:
            view = LiftObservation(plain_env(system))
        else:
            view = LiftObservation(plain_env(system), lifted or 1)
        self.observables, self.lifting = view.observables, view.observation
        self.centre = self.lifting(system.target)
        spread = np.sqrt(np.mean((self.lifting(points) - self.centre) ** 2, axis=0))
        self.scale = np.where(spread > 0, spread, 1.0)
        space = gymnasium.spaces.Box(-np.inf, np.inf, self.scale.shape, np.float32)
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

        push = _TYPICAL_INPUT * np.diff(system.limits)[:, 0]
        typical = (
            np.mean(np.sum(errors @ system.Q * errors, axis=1)) + push**2 @ system.R.diagonal()
        )
        self._reward_factor = settings["reward_scale"] / typical / (system.discrete or system.dt)
        self._crash_penalty = settings["crash_penalty"]
        self._stop_chance = 1 / min(settings["episode_steps"], system.steps)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        states: Any
        states, info = self.env.reset(seed=seed, options=options)
        return self._observe(states), info

    def step(self, actions: Any) -> Any:
        states: Any
        states, rewards, crashed, _, info = self.env.step(actions)
        # With a fixed length, all episodes would be in one phase, and so would each batch.
        truncated = self.np_random.random(self.num_envs) < self._stop_chance
        rewards = np.where(crashed, -self._crash_penalty, rewards * self._reward_factor)
        return self._observe(states), rewards, crashed, truncated, info

    def _observe(self, states: Array) -> Any:
        return ((self.lifting(states) - self.centre) / self.scale).astype(np.float32)


def _sample_states(system: System) -> Array:
    """Points that fill the box of starts, widened where it has no width."""
    low, high = system.start.T
    pad = np.where(low == high, 0.5 * system.scales.states, 0.0)
    return np.random.default_rng(0).uniform(low - pad, high + pad, (1000, system.n))

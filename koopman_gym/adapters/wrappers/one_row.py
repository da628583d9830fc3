"""One episode under a vector wrapper, Gymnasium's or stable-baselines3's.

Such a wrapper may hold arrays with a row a sub-environment, so it is given the episode in every
row, and its first row is read.
"""

from typing import Any

import gymnasium
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from koopman_gym.adapters.nested import first_row, stacked
from koopman_gym.adapters.wrappers.blueprint import Blueprint
from koopman_gym.systems.environments import nesting


class FirstRow(gymnasium.Wrapper[Any, Any, Any, Any]):
    """A copy of a vector wrapper, as a wrapper of a single environment."""

    def __init__(self, env: Any, wrapper: Any, blueprint: Blueprint, seed: int) -> None:
        super().__init__(env)
        self._is_gymnasiums = isinstance(wrapper, VectorEnv)
        self._rows = (_Rows if self._is_gymnasiums else _VecEnvRows)(env, wrapper.num_envs)
        self._wrapper = blueprint.build(self._rows, seed, depth=len(nesting(env)))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self._rows.episode_seed = seed  # A VecEnv's reset takes none.
        if self._is_gymnasiums:
            return first_row(self._wrapper.reset(seed=seed)[0]), {}
        return first_row(self._wrapper.reset()), {}

    def step(self, action: Any) -> Any:
        observations, rewards, *_ = self._wrapper.step(stacked([action] * self._rows.num_envs))
        return first_row(observations), float(rewards[0]), False, False, {}


class _Rows(VectorEnv[Any, Any, Any]):
    """A single environment in every row. No row ever ends, so none is reset."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, env: Any, count: int) -> None:
        self._env, self.num_envs = env, count
        self.single_observation_space = env.observation_space
        self.single_action_space = env.action_space
        self.observation_space = batch_space(env.observation_space, count)
        self.action_space = batch_space(env.action_space, count)
        self.episode_seed: int | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, _ = self._env.reset(seed=self.episode_seed)
        self.np_random = self._env.np_random
        return stacked([observation] * self.num_envs), {}

    def step(self, actions: Any) -> Any:
        observation, reward, *_ = self._env.step(first_row(actions))
        return *stacked([(observation, reward, False, False)] * self.num_envs), {}

    def get_attr(self, name: str, indices: Any = None) -> list[Any]:
        return [self._env.get_wrapper_attr(name)] * self.num_envs


class _VecEnvRows(_Rows):
    """The same with the calls of stable-baselines3."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return super().reset()[0]

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, ended, *_ = self.step(self._actions)
        return observations, rewards, ended, [{} for _ in range(self.num_envs)]

"""The environment behind `KoopmanGymRL/<name>-v0`: the plant as a learner needs it."""

from typing import Any

import gymnasium
import numpy as np

from koopman_gym.envs import common
from koopman_gym.envs.env import KoopmanEnv
from koopman_gym.envs.horizon import warn_if_overruled
from koopman_gym.envs.training_task import TrainingTask
from koopman_gym.envs.training_view import TrainingView
from koopman_gym.values import Array, vector


class TrainingEnv(common.JsonSpec, gymnasium.Env[Any, Any]):
    """Observations, actions and rewards are of order 1, and episodes are short and walled in.

    `system` is the true plant, and `view` maps its states and inputs to the learner's.
    A reward is minus the cost times `reward_factor`.
    """

    metadata = KoopmanEnv.metadata
    view: TrainingView = common.fixed("lifted=...")
    reward_factor: float = common.fixed("reward_scale=...")

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        self._task = TrainingTask(keywords)
        self.system, self.view = self._task.system, self._task.view
        self.reward_factor = self._task.reward_factor
        self._plant = KoopmanEnv(self._task.walled, render_mode)
        self.horizon = self._plant.horizon
        self.metadata = self._plant.metadata
        self.observation_space = self.view.observation_space
        self.action_space = self.view.action_space

    @property
    def render_mode(self) -> str | None:
        return self._plant.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._plant.render_mode = mode

    @property
    def dt(self) -> float:
        return self.system.dt

    @property
    def state(self) -> Array:
        """A copy of the plant's state, in the plant's units."""
        return self._plant.state

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None:
            self.action_space.seed(common.action_seed(seed))
        self._plant.np_random = self.np_random
        state, info = self._plant.reset(seed=seed, options=options)
        self._np_random = self._plant.np_random  # A seed gave the plant a new one.
        return self.view.observe(state), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        is_ready = type(action) is np.ndarray and action.shape == (self.system.m,)
        if not (is_ready and np.isfinite(action).all()):
            action = vector(action, self.system.inputs, "The action")
        state, reward, crashed, truncated, info = self._plant.step(self.view.inputs(action))
        reward = -self._task.crash_penalty if crashed else reward * self._task.reward_factor
        return self.view.observe(state), reward, crashed, truncated, info

    def render(self) -> Any:
        return self._plant.render()

    def close(self) -> None:
        self._plant.close()

    def _yield_to_time_limit(self, steps: int | None) -> None:
        super()._yield_to_time_limit(steps)
        warn_if_overruled("episode_steps", self._task.given_steps, steps)
        self._plant._yield_to_time_limit(steps)

"""Many copies of a training environment, stepped by one compiled kernel."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from koopman_gym.envs import common
from koopman_gym.envs.horizon import warn_if_overruled
from koopman_gym.envs.training_task import TrainingTask
from koopman_gym.envs.training_view import TrainingView
from koopman_gym.envs.vector import KoopmanVectorEnv
from koopman_gym.values import Array, Mask


class TrainingVectorEnv(common.FixedVector, gymnasium.vector.VectorEnv[Any, Any, Any]):
    """What `gym.make_vec` returns for a training id. It follows SyncVectorEnv, unless `stagger`.

    With `stagger`, the first episodes are cut short by different amounts. Otherwise all episodes
    run in step, and a short rollout holds only one phase of them.
    """

    metadata = KoopmanVectorEnv.metadata
    view: TrainingView = common.fixed("lifted=...")
    reward_factor: float = common.fixed("reward_scale=...")

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        stagger: bool = False,
        **keywords: Any,
    ) -> None:
        self._task = TrainingTask(keywords)
        self.system, self.view = self._task.system, self._task.view
        self.reward_factor = self._task.reward_factor
        self._plants = KoopmanVectorEnv(
            num_envs, max_episode_steps, autoreset_mode, render_mode, system=self._task.walled
        )
        self.horizon = self._plants.horizon
        if max_episode_steps is not None:
            warn_if_overruled("episode_steps", self._task.given_steps, self.horizon)
        self._stagger = stagger
        self.num_envs, self.render_mode = self._plants.num_envs, render_mode
        self.autoreset_mode, self.metadata = self._plants.autoreset_mode, self._plants.metadata
        self.single_observation_space = self.view.observation_space
        self.single_action_space = self.view.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        states, info = self._plants.reset(seed=seed, options=options)
        seeds = [entry for entry in np.ravel(seed).tolist() if entry is not None]
        if seeds:
            super().reset(seed=seeds[0])
            self.action_space.seed(common.action_seed(seeds[0]))
        if self._stagger and "reset_mask" not in (options or {}):
            self._plants._episodes.stagger()
        return self.view.observe(states), info

    def step(self, actions: Any) -> tuple[Any, Array, Mask, Mask, dict[str, Any]]:
        inputs = self.view.inputs(self._plants._checked_actions(actions))
        states, rewards, crashed, truncated, info = self._plants.step(inputs)
        rewards = np.where(crashed, -self._task.crash_penalty, rewards * self._task.reward_factor)
        if "final_obs" in info:
            for index in np.flatnonzero(info["_final_obs"]):
                info["final_obs"][index] = self.view.observe(info["final_obs"][index])
        return self.view.observe(states), rewards, crashed, truncated, info

    def render(self) -> tuple[Any, ...] | None:
        return self._plants.render()

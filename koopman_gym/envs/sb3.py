"""A Gymnasium vector environment as stable-baselines3's VecEnv."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode

from koopman_gym.errors import InputError, brief, needs_extra

try:
    from stable_baselines3.common.vec_env import VecEnv
except ImportError:
    raise ImportError(needs_extra("SB3VecEnv", "rl")) from None


class SB3VecEnv(VecEnv):
    """Wraps what `gym.make_vec` returns, in any autoreset mode.

    With `rescale_actions`, an action of -1 or 1 is the input's lower or upper limit.
    """

    def __init__(self, envs: Any, rescale_actions: bool = True) -> None:
        if not isinstance(envs, gymnasium.vector.VectorEnv):
            raise InputError(f"Pass the result of gym.make_vec(id, num_envs), got {brief(envs)}.")
        self.vector_env = envs
        self._same_step = envs.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        self._centre, self._half_width = 0.0, 1.0
        space: Any = envs.single_action_space
        if rescale_actions:
            self._centre, self._half_width = (
                (space.high + space.low) / 2,
                (space.high - space.low) / 2,
            )
            space = gymnasium.spaces.Box(-1.0, 1.0, space.shape, np.float32)
        super().__init__(envs.num_envs, envs.single_observation_space, space)

    def reset(self) -> Any:
        options = dict(self._options[0])
        if any("x0" in given for given in self._options):
            options["x0"] = [given.get("x0") for given in self._options]
        seeds: Any = self._seeds
        observations, _ = self.vector_env.reset(seed=seeds, options=options or None)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = self._centre + self._half_width * np.asarray(actions, dtype=np.float64)

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        ended = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended.any():
            final = info["final_obs"] if self._same_step else observations.copy()
            for index in np.flatnonzero(ended).tolist():
                infos[index]["terminal_observation"] = final[index]
                infos[index]["TimeLimit.truncated"] = not terminated[index]
            if not self._same_step:
                fresh, _ = self.vector_env.reset(options={"reset_mask": ended})
                observations = np.where(ended[:, None], fresh, observations)
        return observations, rewards, ended, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Any:
        return list(self.vector_env.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.vector_env.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if indices is not None:
            raise InputError("The sub-environments share their attributes. Leave `indices` out.")
        setattr(self.vector_env.unwrapped, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        raise InputError(f"There are no separate sub-environments. Call vector_env.{method_name}.")

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

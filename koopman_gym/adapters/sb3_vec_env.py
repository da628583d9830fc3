"""A Gymnasium vector environment as stable-baselines3's VecEnv."""

import time
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

from koopman_gym.envs.common import NEW_SYSTEM
from koopman_gym.errors import InputError, brief, needs_extra
from koopman_gym.systems.environments import nesting
from koopman_gym.systems.system import SETTINGS, System
from koopman_gym.values import Array, Mask, unmasked

try:
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import VecEnv
except ImportError:
    raise ImportError(needs_extra("SB3VecEnv", "rl")) from None

Info = dict[str, Any]


class SB3VecEnv(VecEnv):
    """Wraps what `gym.make_vec` returns, in any autoreset mode.

    With `rescale_actions`, an action of -1 or 1 is the input's lower or upper limit.
    """

    def __init__(self, envs: Any, rescale_actions: bool = True) -> None:
        if not isinstance(envs, gymnasium.vector.VectorEnv):
            raise InputError(f"Pass the result of gym.make_vec(id, num_envs), got {brief(envs)}.")
        self.vector_env = envs
        self._same_step = envs.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        *self._wrappers, self._core = nesting(envs)
        self._has_sub_envs = hasattr(self._core, "call")
        for wrapper in self._wrappers:
            _check_wrapper(wrapper, self._same_step)
        self._centre, self._half_width = 0.0, 1.0
        space: Any = envs.single_action_space
        _check_spaces(envs, self._same_step, rescale_actions)
        if rescale_actions:
            self._centre = (space.high + space.low) / 2
            self._half_width = (space.high - space.low) / 2
            space = gymnasium.spaces.Box(-1.0, 1.0, space.shape, np.float32)
        self._returns = np.zeros(envs.num_envs)
        self._lengths = np.zeros(envs.num_envs, dtype=int)
        self._began = time.time()
        super().__init__(envs.num_envs, envs.single_observation_space, space)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """joblib and Ray hand over arrays read-only."""
        vars(self).update(state)
        self._returns, self._lengths = np.array(self._returns), np.array(self._lengths)

    def inputs(self, actions: Any) -> Array:
        """What the vector environment is given for these actions."""
        return self._centre + self._half_width * np.asarray(unmasked(actions), dtype=np.float64)

    def reset(self) -> Any:
        if len(self._options) != self.num_envs:
            raise InputError(f"set_options takes one dict, or a list of {self.num_envs}.")
        seeds: Any = self._seeds
        first, *others = self._options
        is_shared = all(_equal(first, other) for other in others)
        shared = dict(first) if is_shared and first else None
        observations, info = self.vector_env.reset(seed=seeds, options=shared)
        self.reset_infos = self._split(info)
        for row, options in enumerate([] if is_shared else self._options):
            if options:
                chosen = np.arange(self.num_envs) == row
                observations = self._reset_rows(observations, chosen, options, seeds)
        self._returns[:], self._lengths[:] = 0, 0
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = self.inputs(actions)

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        ended = terminated | truncated
        infos = self._split(info)
        self._returns += rewards
        self._lengths += 1
        if not ended.any():
            return observations, rewards, ended, infos
        for row in np.flatnonzero(ended).tolist():
            infos[row] = self._last_info(row, infos[row], observations)
            infos[row]["TimeLimit.truncated"] = not terminated[row]
        self._returns[ended], self._lengths[ended] = 0, 0
        if not self._same_step:
            observations = self._reset_rows(observations, ended, {})
        return observations, rewards, ended, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Any:
        return list(self.vector_env.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        owner = self._owner(attr_name)
        if owner is not None:
            return [getattr(owner, attr_name) for _ in self._get_indices(indices)]
        if not all(self._core.call("has_wrapper_attr", attr_name)):  # Asking kills a subprocess.
            raise AttributeError(f"The sub-environments have no attribute {attr_name!r}.")
        values = self._core.call("get_wrapper_attr", attr_name)
        return [values[row] for row in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        owner = self._owner(attr_name)
        self._check_settable(attr_name, owner)
        rows = set(self._get_indices(indices))
        if len(rows) == self.num_envs and owner is None:
            self._core.set_attr(attr_name, [value] * self.num_envs)
        elif len(rows) == self.num_envs:
            setattr(owner, attr_name, value)
        elif owner is None and hasattr(self._core, "envs"):
            for row in rows:
                self._core.envs[row].set_wrapper_attr(attr_name, value)
        else:
            raise InputError("The sub-environments share their attributes. Leave `indices` out.")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        if not hasattr(self._core, "envs"):
            raise InputError(
                f"There are no separate sub-environments here. Call vector_env.{method_name}, or "
                "use vectorization_mode='sync'."
            )
        chosen = [self._core.envs[row] for row in self._get_indices(indices)]
        return [env.get_wrapper_attr(method_name)(*args, **kwargs) for env in chosen]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """Also True for Monitor, whose work this class does."""
        rows = self._get_indices(indices)
        if wrapper_class is Monitor or any(isinstance(w, wrapper_class) for w in self._wrappers):
            return [True for _ in rows]
        envs = getattr(self._core, "envs", [None] * self.num_envs)
        return [any(isinstance(w, wrapper_class) for w in nesting(envs[row])) for row in rows]

    def _owner(self, name: str) -> object:
        """The wrapper or vector environment that holds an attribute; None for sub-environments."""
        for wrapper in self._wrappers:
            if name in vars(wrapper):
                return wrapper
            if hasattr(wrapper, name) and not hasattr(self._core, name):
                return wrapper
        if not self._has_sub_envs:
            return self._core
        only_outside = name in vars(self._core) and not any(
            self._core.call("has_wrapper_attr", name)
        )
        return self._core if only_outside else None

    def _check_settable(self, name: str, owner: object) -> None:
        """Checked here, since a refusal kills a subprocess, and a new attribute does nothing."""
        if owner in self._wrappers or not self.has_attr("system"):
            return
        system = self.get_attr("system")[0]
        if not isinstance(system, System):
            return
        is_keyword = name in {*system.parameters, *SETTINGS}
        if name == "system" or (is_keyword and not self.has_attr(name)):
            raise AttributeError(
                f"An environment's {name} is fixed when it is made. Make another, with "
                f"{NEW_SYSTEM}."
            )

    def _last_info(self, row: int, info: Info, observations: Any) -> Info:
        """The info of an episode's last step."""
        if self._same_step:
            observation, final = info.pop("final_obs"), info.pop("final_info", {})
            self.reset_infos[row] = {key: info[key] for key in info if key != "episode"}
            info |= final
        else:
            observation = observations[row].copy()
        # A wrapper's own record may hold unscaled rewards, but a reset by mask may have cut it.
        length = int(self._lengths[row])
        if info.get("episode", {}).get("l") != length:
            elapsed = time.time() - self._began
            info["episode"] = {"r": float(self._returns[row]), "l": length, "t": elapsed}
        return info | {"terminal_observation": observation}

    def _reset_rows(self, observations: Any, chosen: Mask, options: Info, seeds: Any = None) -> Any:
        fresh, info = self.vector_env.reset(
            seed=seeds, options={**options, "reset_mask": chosen.copy()}
        )
        infos, merged = self._split(info), observations.copy()
        merged[chosen] = fresh[chosen]
        for row in np.flatnonzero(chosen).tolist():
            self.reset_infos[row] = infos[row]
        return merged

    def _split(self, info: Mapping[str, Any]) -> list[Info]:
        """Gymnasium's dict of arrays, with a mask `_key` for each key, as a dict a row."""
        infos: list[Info] = [{} for _ in range(self.num_envs)]
        for key, values in info.items():
            if key.startswith("_") and key[1:] in info:
                continue
            column: Any = self._split(values) if isinstance(values, dict) else values
            has_rows = isinstance(column, list | np.ndarray) and len(column) == self.num_envs
            for row in np.flatnonzero(info.get(f"_{key}", np.ones(self.num_envs))).tolist():
                infos[row][key] = column[row] if has_rows else column
        return infos


def _equal(first: Info, second: Info) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[k], second[k]) for k in first)


def _check_wrapper(wrapper: object, same_step: bool) -> None:
    """Outside same-step mode, ended episodes are reset by mask, which not every wrapper allows."""
    if isinstance(wrapper, wrappers.NormalizeObservation):
        problem = "it cannot reset one episode alone. Put VecNormalize around SB3VecEnv instead"
    elif isinstance(wrapper, wrappers.NormalizeReward) and not same_step:
        problem = "one reset clears every return. Use autoreset_mode='SameStep', or VecNormalize"
    elif isinstance(wrapper, wrappers.DictInfoToList):
        problem = "SB3VecEnv makes that list itself. Remove the wrapper"
    elif type(wrapper).__name__ in ("NumpyToTorch", "ArrayConversion"):
        problem = "stable-baselines3 takes NumPy arrays. Remove the wrapper"
    else:
        return
    raise InputError(f"SB3VecEnv cannot serve {type(wrapper).__name__}: {problem}.")


def _check_spaces(envs: Any, same_step: bool, rescale_actions: bool) -> None:
    actions = envs.single_action_space
    # Only in same-step mode does Gymnasium itself pick out an episode's last observation.
    for space in [actions] if same_step else [actions, envs.single_observation_space]:
        if not isinstance(space, gymnasium.spaces.Box):
            raise InputError(
                f"SB3VecEnv takes Box spaces, got {brief(space)}. Use stable-baselines3's "
                "make_vec_env for these wrappers."
            )
    if rescale_actions and not actions.is_bounded():
        raise InputError(
            "The action space is unbounded, so it cannot be rescaled. Remove ClipAction: the "
            "plant clips its inputs itself."
        )

"""Many copies of a System, stepped by one compiled kernel."""

import math
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from koopman_gym.envs import common
from koopman_gym.envs.episodes import VectorEpisodes
from koopman_gym.envs.horizon import warn_if_overruled
from koopman_gym.envs.step_count import add_steps, join_count
from koopman_gym.envs.truth import drawn_infos, fixed_parameters
from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.simulation.stepper import NO_HORIZON
from koopman_gym.systems.lookup import load_system
from koopman_gym.values import Array, Mask, real_array, whole_number

if TYPE_CHECKING:
    from koopman_gym.rendering.renderer import Renderer

MAX_ENVS = 10_000_000


class KoopmanVectorEnv(common.FixedVector, gymnasium.vector.VectorEnv[Array, Any, Any]):
    """What `gym.make_vec` returns. With the same seeds and actions it follows SyncVectorEnv."""

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 30,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        if "source" in keywords:
            system = common.registered_system(keywords.pop("source"), keywords)
        else:
            system = load_system(keywords.pop("system", None), **keywords)
        if max_episode_steps not in (None, -1):
            system = system.with_steps(whole_number(max_episode_steps, "max_episode_steps"))
        self.system = system
        self.num_envs = whole_number(num_envs, "num_envs", most=MAX_ENVS)
        if render_mode not in (None, "rgb_array"):
            raise InputError(unknown("vector render_mode", render_mode, ["rgb_array"]))
        self.render_mode = render_mode
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = common.observation_space(system)
        self.single_action_space = common.box(system.limits)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self.horizon = None if max_episode_steps == -1 else system.steps
        if max_episode_steps is not None:
            warn_if_overruled("steps", common.given_steps(system, keywords), self.horizon)
        self._episodes = VectorEpisodes(system, self.num_envs, self.horizon or NO_HORIZON)
        self._has_begun = False
        self._drawn_infos: dict[str, Any] = {}  # Of the last step
        self._trails: list[list[Array]] = [[] for _ in range(self.num_envs if render_mode else 0)]
        self._renderers: list[Renderer] = []

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        given = common.checked_options(options, "x0", "parameters", "reset_mask")
        parameters = fixed_parameters(self.system, given, self.num_envs)
        chosen = self._chosen(given.get("reset_mask"))
        seeds = self._seeds(seed)
        join_count()
        starts = None if given.get("x0") is None else self._given_starts(given["x0"], chosen)
        if (first := next((entry for entry in seeds if entry is not None), None)) is not None:
            super().reset(seed=first)
            self.action_space.seed(common.action_seed(first))
            self._episodes.seed(chosen, seeds)
        observations, self._has_begun = self._episodes.restart(chosen, starts), True
        if parameters is not None:
            observations = self._episodes.set_parameters(chosen, parameters)
        self._extend_trails(chosen, chosen)
        self._drawn_infos = {}
        return observations, self._truth(chosen)

    def step(self, actions: Any) -> tuple[Array, Array, Mask, Mask, dict[str, Any]]:
        episodes, mode = self._episodes, self.autoreset_mode
        if not self._has_begun:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        if mode is AutoresetMode.DISABLED and episodes.ended_count:
            raise gymnasium.error.ResetNeeded(
                f"Sub-environment {episodes.ended.argmax()} has ended and autoreset is disabled. "
                "Call reset(options={'reset_mask': terminated | truncated}) first."
            )
        restarted, stepped = episodes.ended.copy(), self.num_envs - episodes.ended_count
        observations, rewards, terminated, truncated = episodes.step(self._checked_actions(actions))
        add_steps(stepped)
        info: dict[str, Any] = {}
        if mode is AutoresetMode.SAME_STEP and episodes.ended_count:
            restarted = episodes.ended.copy()
            info = _final_info(observations, restarted, self._truth(restarted))
            observations = episodes.restart(restarted)
        if self._trails:
            self._extend_trails(np.ones(self.num_envs, dtype=bool), restarted)
        if self.system.is_hidden:
            if restarted.any() or not self._drawn_infos:
                self._drawn_infos = drawn_infos(self.system, episodes.drawn, True)
            shared = self._drawn_infos
            info |= shared | {
                "state": episodes.states.copy(),
                "parameters": {**shared["parameters"]},
            }
        return observations, rewards, terminated, truncated, info

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        from koopman_gym.rendering.renderer import Renderer  # matplotlib is slow to import.

        if not self._has_begun:
            raise gymnasium.error.ResetNeeded("Call reset() before render().")
        self._renderers = self._renderers or [
            Renderer(self.system, window=False) for _ in self._trails
        ]
        return tuple(
            r.draw(np.array(t)) for r, t in zip(self._renderers, self._trails, strict=True)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_renderers": [], "_drawn_infos": {}}

    def _truth(self, rows: Mask) -> dict[str, Any]:
        system, episodes = self.system, self._episodes
        if not system.is_hidden:
            return {}
        return {"state": episodes.states.copy()} | drawn_infos(system, episodes.drawn, rows)

    def _extend_trails(self, moved: Mask, restarted: Mask) -> None:
        for index in np.flatnonzero(moved) if self._trails else ():
            if restarted[index]:
                self._trails[index].clear()
            self._trails[index].append(self._episodes.states[index].copy())

    def _checked_actions(self, actions: Any) -> Array:
        shape = (self.num_envs, self.system.m)
        ready = type(actions) is np.ndarray and actions.dtype == np.float64
        array: Array = actions if ready and actions.flags.carray else real_array(actions, "actions")
        if array.shape != shape and not (shape[1] == 1 and array.shape == shape[:1]):
            raise InputError(f"actions must have shape {shape}, got {array.shape}.")
        if not math.isfinite(np.vdot(array, array)) and not np.isfinite(array).all():
            lane = np.argwhere(~np.isfinite(array))[0, 0]
            raise InputError(
                f"actions must be finite (no NaN or infinity); row {lane} is {array[lane]}."
            )
        return array.reshape(shape)

    def _chosen(self, reset_mask: object) -> Mask:
        if reset_mask is None:
            return np.ones(self.num_envs, dtype=bool)
        mask = np.array(reset_mask)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, got {brief(mask)}.")
        if not self._has_begun and not mask.all():
            raise InputError("Reset every sub-environment once before using reset_mask.")
        return mask

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return []
        if not isinstance(seed, list | tuple | np.ndarray):
            first = whole_number(seed, "seed", 0)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise InputError(f"seed must be one number or {self.num_envs}, got {len(seed)}.")
        return [None if entry is None else whole_number(entry, "seed", 0) for entry in seed]

    def _given_starts(self, x0: object, chosen: Mask) -> Array:
        starts = self.system.check_starts(x0)
        if len(starts) not in (1, chosen.sum(), self.num_envs):
            raise InputError(f"x0 must be one start or {self.num_envs}, got {len(starts)}.")
        return starts[chosen] if len(starts) == self.num_envs else starts


def _final_info(observations: Array, ended: Mask, info: dict[str, Any]) -> dict[str, Any]:
    final, rows = np.empty(len(ended), dtype=object), observations[ended]
    final[ended] = np.fromiter(rows, dtype=object, count=len(rows))
    masks = {"_final_obs": ended, "_final_info": ended.copy()}
    return {"final_obs": final, "final_info": info, **masks}


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        choices = [choice.value for choice in AutoresetMode]
        raise InputError(unknown("autoreset_mode", mode, choices)) from None

"""Many copies of a System, stepped by one compiled kernel."""

from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from koopman_gym.envs import common
from koopman_gym.envs.starts import StartStreams
from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.systems.lookup import load_system
from koopman_gym.systems.values import Array, Mask, real_array, whole_number

if TYPE_CHECKING:
    from koopman_gym.envs.rendering import Renderer

MAX_ENVS = 10_000_000

_NEVER = np.iinfo(np.int64).max // 2
_NO_LANES = np.zeros(0, dtype=np.intp)


class KoopmanVectorEnv(gymnasium.vector.VectorEnv[Array, Any, Any]):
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
        self.single_observation_space = common.box(system.bounds)
        self.single_action_space = common.box(system.limits)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self._horizon = _NEVER if max_episode_steps == -1 else system.steps
        self._starts = StartStreams(system, self.num_envs)
        self._states = np.zeros((0, system.n))
        self._clock = 0
        self._deadlines = np.zeros(self.num_envs, dtype=np.int64)
        self._finished = _NO_LANES
        self._trails: list[list[Array]] = [[] for _ in range(self.num_envs if render_mode else 0)]
        self._renderers: list[Renderer] = []

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        given = common.checked_options(options, "x0", "reset_mask")
        lanes = self._lanes_to_reset(given.get("reset_mask"))
        seeds = self._seeds(seed)
        x0 = None if given.get("x0") is None else self._given_starts(given["x0"], lanes)
        if first_seeds := [entry for entry in seeds if entry is not None][:1]:
            super().reset(seed=first_seeds[0])
            self.action_space.seed(common.action_seed(first_seeds[0]))
            self._starts.seed(lanes, seeds)
        if not len(self._states):
            self._states = np.empty((self.num_envs, self.system.n))
        self._restart(lanes, self._starts.draw(lanes) if x0 is None else x0)
        self._finished = np.setdiff1d(self._finished, lanes)
        self._extend_trails(lanes)
        return self._states.copy(), {}

    def step(self, actions: Any) -> tuple[Array, Array, Mask, Mask, dict[str, Any]]:
        finished, mode = self._finished, self.autoreset_mode
        if not len(self._states):
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        if mode is AutoresetMode.DISABLED and len(finished):
            raise gymnasium.error.ResetNeeded(
                f"Sub-environment {finished[0]} has ended and autoreset is disabled. "
                "Call reset(options={'reset_mask': terminated | truncated}) first."
            )
        actions = self._checked_actions(actions)
        if len(finished):  # Their step is thrown away; from the target it is a cheap one.
            self._states[finished] = self.system.target
        stepper = self.system.derived(CompiledStepper)
        self._states, rewards, terminated = stepper.step(self._states, actions)
        np.negative(rewards, out=rewards)
        self._clock += 1
        if len(finished):
            self._restart(finished, self._starts.draw(finished))
            rewards[finished], terminated[finished] = 0.0, False
        truncated = self._deadlines <= self._clock
        ended = terminated | truncated
        self._finished = ended.nonzero()[0]

        info: dict[str, Any] = {}
        if mode is AutoresetMode.SAME_STEP and len(self._finished):
            info = self._final_info(ended)
            self._restart(self._finished, self._starts.draw(self._finished))
            self._finished = _NO_LANES
        if self._trails:
            self._extend_trails(np.arange(self.num_envs))
        return self._states.copy(), rewards, terminated, truncated, info

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        from koopman_gym.envs.rendering import Renderer  # matplotlib is slow to import.

        if not len(self._states):
            raise gymnasium.error.ResetNeeded("Call reset() before render().")
        self._renderers = self._renderers or [
            Renderer(self.system, window=False) for _ in self._trails
        ]
        return tuple(
            r.draw(np.array(t)) for r, t in zip(self._renderers, self._trails, strict=True)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_renderers": []}

    def _restart(self, lanes: NDArray[np.intp], starts: Array) -> None:
        self._states[lanes] = starts
        self._deadlines[lanes] = self._clock + self._horizon
        for lane in lanes if self._trails else ():
            self._trails[lane].clear()

    def _extend_trails(self, lanes: NDArray[np.intp]) -> None:
        for lane in lanes if self._trails else ():
            self._trails[lane].append(self._states[lane].copy())

    def _final_info(self, ended: Mask) -> dict[str, Any]:
        final = np.empty(self.num_envs, dtype=object)
        rows = self._states[self._finished]
        final[self._finished] = np.fromiter(rows, dtype=object, count=len(rows))
        return {
            "final_obs": final,
            "_final_obs": ended,
            "final_info": {},
            "_final_info": ended.copy(),
        }

    def _checked_actions(self, actions: Any) -> Array:
        shape = (self.num_envs, self.system.m)
        ready = type(actions) is np.ndarray and actions.dtype == np.float64
        array: Array = actions if ready and actions.flags.carray else real_array(actions, "actions")
        if array.shape != shape and not (shape[1] == 1 and array.shape == shape[:1]):
            raise InputError(f"actions must have shape {shape}, got {array.shape}.")
        if np.count_nonzero(np.isfinite(array)) < array.size:
            lane = np.argwhere(~np.isfinite(array))[0, 0]
            raise InputError(
                f"actions must be finite (no NaN or infinity); row {lane} is {array[lane]}."
            )
        return array.reshape(shape)

    def _lanes_to_reset(self, reset_mask: object) -> NDArray[np.intp]:
        if reset_mask is None:
            return np.arange(self.num_envs)
        mask = np.asarray(reset_mask)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, got {brief(mask)}.")
        if not len(self._states) and not mask.all():
            raise InputError("Reset every sub-environment once before using reset_mask.")
        return np.flatnonzero(mask)

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return []
        if not isinstance(seed, list | tuple | np.ndarray):
            first = whole_number(seed, "seed", 0)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise InputError(f"seed must be one number or {self.num_envs}, got {len(seed)}.")
        return [None if entry is None else whole_number(entry, "seed", 0) for entry in seed]

    def _given_starts(self, x0: object, lanes: NDArray[np.intp]) -> Array:
        starts = self.system.check_starts(x0)
        if len(starts) not in (1, len(lanes), self.num_envs):
            raise InputError(f"x0 must be one start or {self.num_envs}, got {len(starts)}.")
        return starts[lanes] if len(starts) == self.num_envs else starts


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        choices = [choice.value for choice in AutoresetMode]
        raise InputError(unknown("autoreset_mode", mode, choices)) from None

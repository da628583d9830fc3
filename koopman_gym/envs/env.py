"""A System as a Gymnasium environment."""

import sys
from types import FrameType
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np

from koopman_gym.envs import common
from koopman_gym.simulation import kicks
from koopman_gym.simulation.stepper import State, Stepper
from koopman_gym.systems.lookup import load_system
from koopman_gym.values import Array, vector

if TYPE_CHECKING:
    from koopman_gym.rendering.renderer import Renderer

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))


class KoopmanEnv(common.JsonSpec, gymnasium.Env[Array, Any]):
    """The observation is the state; the reward is minus the cost of the step.

    An episode is truncated after `system.steps` steps, and terminates if it leaves the bounds.
    Under noise, the seed of `reset` decides the kicks; the starts are the same as without.
    """

    metadata = {"render_modes": common.RENDER_MODES, "render_fps": 30}  # noqa: RUF012
    horizon: int | None = common.fixed("max_episode_steps=...")
    _has_time_limit = False  # Whether Gymnasium's TimeLimit always keeps the horizon

    def __init__(
        self, system: object = None, render_mode: str | None = None, **keywords: Any
    ) -> None:
        self.system = load_system(system, **keywords)
        given = _given_horizon(sys._getframe(1))
        self.horizon = None if given or self._has_time_limit else self.system.steps
        self._last_step = given or self.system.steps  # The one that is charged for Qf
        self.metadata = dict(self.metadata)  # Before Gymnasium 1.4, SyncVectorEnv writes to it.
        self.render_mode = common.checked_render_mode(render_mode)
        self.observation_space = common.box(self.system.observation_box)
        self.action_space = common.box(self.system.limits)
        self._step = self.system.derived(Stepper).step
        self._action_shape = (self.system.m,)
        self._state: State | None = None
        self._elapsed = 0
        self._kick_key: int | None = None
        self._trail: list[State] = []
        self._renderer: Renderer | None = None

    @property
    def dt(self) -> float:
        return self.system.dt

    @property
    def state(self) -> Array:
        """A copy of the current state."""
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset() first.")
        return np.array(self._state)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        x0 = common.checked_options(options, "x0").get("x0")
        start = None if x0 is None else self.system.check_start(x0)
        super().reset(seed=seed)
        if seed is not None:
            self.action_space.seed(common.action_seed(seed))
        if start is None:
            start = self.system.sample_starts(self.np_random, 1)[0]
        if self.system.is_noisy:
            self._kick_key = kicks.next_key(self._kick_key, seed)
        self._state, self._elapsed = tuple(start.tolist()), 0
        self._trail = []
        self._show(self._state)
        return start, {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        if not (
            type(action) is np.ndarray
            and action.shape == self._action_shape
            and action.dtype in _FLOATS
        ):
            action = vector(action, self.system.inputs, "The action")
        if self._kick_key is None:
            state, cost, crashed = self._step(self._state, action.tolist())
        else:
            counter = kicks.counter_at(self.system, self._kick_key, self._elapsed)
            kicked_step = self.system.derived(Stepper).kicked_step
            state, cost, crashed = kicked_step(self._state, action.tolist(), counter)
        self._state = state
        self._elapsed += 1
        if self._elapsed == self._last_step and not crashed:
            cost += float(self.system.terminal_costs(np.array(state)))
        if self.render_mode is not None:
            self._show(state)
        truncated = self.horizon is not None and self._elapsed >= self.horizon
        return np.array(state), -cost, crashed, truncated, {}

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn("Pass render_mode='rgb_array' or 'human' to gym.make to render.")
            return None
        if self._renderer is None:
            from koopman_gym.rendering.renderer import Renderer  # matplotlib is slow to import.

            self._renderer = Renderer(self.system, window=self.render_mode == "human")
        return self._renderer.draw(np.array(self._trail) if self._trail else self.state[None])

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None

    def _show(self, state: State) -> None:
        if self.render_mode is not None:
            self._trail.append(state)
        if self.render_mode == "human":
            self.render()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_step": None, "_renderer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_kick_key": None} | state)
        self._step = self.system.derived(Stepper).step


class RegisteredEnv(KoopmanEnv):
    """The environment behind an id with a horizon of its own, which Gymnasium's TimeLimit keeps."""

    _has_time_limit = True

    def __init__(self, source: object, render_mode: str | None = None, **keywords: Any) -> None:
        super().__init__(common.registered_system(source, keywords), render_mode)
        self._last_step = _given_horizon(sys._getframe(1)) or self.system.steps


def _given_horizon(caller: FrameType) -> int | None:
    """`max_episode_steps`, if the caller is `gym.make`, which does not pass it on.

    An environment that kept its own horizon as well would cut a longer episode short.
    """
    if caller.f_code is not gymnasium.envs.registration.make.__code__:
        return None
    arguments = caller.f_locals
    in_spec = getattr(arguments["id"], "max_episode_steps", None)
    steps: int | None = arguments["max_episode_steps"] or in_spec
    return steps

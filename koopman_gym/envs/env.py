"""A System as a Gymnasium environment."""

from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np

from koopman_gym.envs import common
from koopman_gym.envs.horizon import warn_if_overruled
from koopman_gym.envs.step_count import add_steps, join_count
from koopman_gym.envs.truth import fixed_parameters, true_info
from koopman_gym.simulation import kicks
from koopman_gym.simulation.stepper import NO_HORIZON, RunningEpisode, State, Stepper
from koopman_gym.systems.lookup import load_system
from koopman_gym.values import Array, vector

if TYPE_CHECKING:
    from koopman_gym.rendering.renderer import Renderer

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))


class KoopmanEnv(common.JsonSpec, gymnasium.Env[Array, Any]):
    """The observation is the state, or the sensors' readings; the reward is minus the step's cost.

    An episode is truncated after `system.steps` steps, and terminates if it leaves the bounds.
    The seed of `reset` decides any kicks, draws and sensor noise; the starts are the same as
    without. With sensors or draws, `info` has the true `state` and `parameters`.
    """

    metadata = {"render_modes": common.RENDER_MODES, "render_fps": 30}  # noqa: RUF012
    _has_time_limit = False  # Whether Gymnasium's TimeLimit always keeps the horizon

    def __init__(
        self, system: object = None, render_mode: str | None = None, **keywords: Any
    ) -> None:
        self.system = load_system(system, **keywords)
        self.horizon = None if self._has_time_limit else self.system.steps
        self._given_steps = common.given_steps(self.system, keywords)
        self._last_step: float = self.system.steps  # The one that has the terminal cost
        self.metadata = dict(self.metadata)  # Before Gymnasium 1.4, SyncVectorEnv writes to it.
        self.render_mode = common.checked_render_mode(render_mode)
        self.observation_space = common.observation_space(self.system)
        self.action_space = common.box(self.system.limits)
        self._stepper = self.system.derived(Stepper)
        self._action_shape = (self.system.m,)
        self._episode: RunningEpisode | None = None
        self._key: int | None = None
        self._trail: list[State] = []
        self._renderer: Renderer | None = None

    @property
    def dt(self) -> float:
        return self.system.dt

    @property
    def state(self) -> Array:
        """A copy of the current state."""
        if self._episode is None:
            raise gymnasium.error.ResetNeeded("Call reset() first.")
        return np.array(self._episode.state)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        given = common.checked_options(options, "x0", "parameters")
        x0, parameters = given.get("x0"), fixed_parameters(self.system, given, 1)
        start = None if x0 is None else tuple(self.system.check_start(x0).tolist())
        super().reset(seed=seed)
        join_count()
        if seed is not None:
            self.action_space.seed(common.action_seed(seed))
        self._key = kicks.next_key(self._key, seed)
        if start is None:
            start = self._stepper.start(self.np_random.random(self.system.n).tolist())
        drawn = self._stepper.drawn(self._key)
        if parameters is not None:
            drawn = tuple(np.where(np.isnan(parameters[0]), drawn, parameters[0]).tolist())
        episode = RunningEpisode(self._stepper, start, self._key, 0, self._last_step, drawn)
        self._episode = episode
        self._trail = []
        self._show(start)
        return np.array(episode.observation), self._info(episode)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        episode = self._episode
        if episode is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        if not (
            type(action) is np.ndarray
            and action.shape == self._action_shape
            and action.dtype in _FLOATS
        ):
            action = vector(action, self.system.inputs, "The action")
        cost, crashed, _ = episode.step(action.tolist())
        add_steps(1)
        if self.render_mode is not None:
            self._show(episode.state)
        truncated = self.horizon is not None and episode.clock[0] >= self.horizon
        return np.array(episode.observation), -cost, crashed, truncated, self._info(episode)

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

    def _info(self, episode: RunningEpisode) -> dict[str, Any]:
        system = self.system
        return true_info(system, episode.state, episode.drawn) if system.is_hidden else {}

    def _show(self, state: State) -> None:
        if self.render_mode is not None:
            self._trail.append(state)
        if self.render_mode == "human":
            self.render()

    def _yield_to_time_limit(self, steps: int | None) -> None:
        super()._yield_to_time_limit(steps)
        warn_if_overruled("steps", self._given_steps, steps)
        self._last_step = NO_HORIZON if steps is None else steps

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_renderer": None}


class RegisteredEnv(KoopmanEnv):
    """The environment behind an id with a horizon of its own, which Gymnasium's TimeLimit keeps."""

    _has_time_limit = True

    def __init__(self, source: object, render_mode: str | None = None, **keywords: Any) -> None:
        super().__init__(common.registered_system(source, keywords), render_mode)

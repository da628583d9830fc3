"""Episodes through a user's wrappers, scored on what the plant beneath them really does."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers

from koopman_gym.errors import InputError
from koopman_gym.evaluation.policy import Policy, blame
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Env = gymnasium.Env[Any, Any]

_TRANSPARENT = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
_IDLE_CALLS = 1000  # No wrapper that delays actions holds back this many.


def needs_stepping(env: object) -> bool:
    """Whether `env` has wrappers or a window that scoring must not bypass."""
    while type(env) in _TRANSPARENT:
        env = env.env  # type: ignore[attr-defined]
    return isinstance(env, gymnasium.Wrapper) or getattr(env, "render_mode", None) == "human"


def wrapped_episode(
    env: Env, system: System, policy: Policy, start: Array, seed: int
) -> Trajectory:
    with _recording(env, system, start) as (outer, recorder):
        observation, _ = outer.reset(seed=seed)
        policy.reset()
        idle = 0
        # A wrapper may end an episode early, but the score is of the whole horizon.
        while not recorder.finished:
            action, before = policy.act(observation), len(recorder.costs)
            try:
                observation, *_ = outer.step(action)
            except (ValueError, TypeError, AssertionError) as error:
                raise blame(policy.name, error) from error
            idle = 0 if len(recorder.costs) > before else idle + 1
            if idle > _IDLE_CALLS:
                raise InputError("A wrapper never passes steps on to the environment. Remove it.")
    states, inputs, costs = map(np.array, (recorder.states, recorder.inputs, recorder.costs))
    return Trajectory(states, inputs, costs, recorder.crashed)


class _Recorder(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Sits next to the plant: sets the start, and keeps the true states, inputs and costs."""

    def __init__(self, plant: Env, system: System, start: Array) -> None:
        super().__init__(plant)
        self._system = system
        self.states, self.crashed = [start], False
        self.inputs: list[Array] = []
        self.costs: list[float] = []

    @property
    def finished(self) -> bool:
        return self.crashed or len(self.costs) >= self._system.steps

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if self.costs and not self.finished:
            raise InputError("A wrapper resets the environment in mid-episode. Remove it.")
        return self.env.reset(seed=seed, options={**(options or {}), "x0": self.states[0]})

    def step(self, action: Any) -> Any:
        result = state, reward, terminated, _, _ = self.env.step(action)
        if not self.finished:
            self.states.append(state.copy())
            self.inputs.append(np.clip(np.ravel(action), *self._system.limits.T))
            self.costs.append(-float(reward))
            self.crashed = terminated
        return result


@contextmanager
def _recording(env: Env, system: System, start: Array) -> Iterator[tuple[Env, _Recorder]]:
    recorder = _Recorder(env.unwrapped, system, start)
    if not isinstance(env, gymnasium.Wrapper):
        yield recorder, recorder
        return
    innermost = env
    while isinstance(innermost.env, gymnasium.Wrapper):
        innermost = innermost.env
    innermost.env = recorder
    try:
        yield env, recorder
    finally:
        innermost.env = recorder.env

"""Episodes through a user's wrappers, scored on what the plant beneath them really does."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import gymnasium
import numpy as np

from koopman_gym.adapters.models import blame
from koopman_gym.adapters.nested import stacked
from koopman_gym.adapters.wrappers.layers import Env
from koopman_gym.adapters.wrappers.stack import Stack
from koopman_gym.errors import InputError
from koopman_gym.simulation.kicks import scored_seeds
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.trajectory import Lockstep, Trajectory, drive
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_BATCH = 128  # Each of these episodes has its own wrappers, and keeps its trajectory.
_BATCH_NUMBERS = 4_000_000  # In all their observations, so that a batch of images is smaller
_IDLE_CALLS = 1000  # No wrapper that delays actions holds back this many.


def first_observation(stack: Stack, start: Array) -> Any:
    if not stack.needs_environments:
        return stack.observe(stack.system.sensors.read(start.copy()))
    with ExitStack() as exits:
        return _WrappedEpisode(stack, start, 0, 0, "", exits).observation


def wrapped_episodes(
    stack: Stack, policy: Policy, name: str, starts: Array, seed: int, first: int, batched: bool
) -> Iterator[Trajectory]:
    """The episodes of a score with this `seed`, from the index `first` on.

    Each has its own copy of the wrappers. A `batched` policy acts on several in one call.
    """
    fitting = max(_BATCH_NUMBERS // stack.widest_observation, 1)
    size = min(_BATCH, fitting) if batched else 1
    for row in range(0, len(starts), size):
        with ExitStack() as exits:
            episodes = [
                _WrappedEpisode(stack, start, seed, index, name, exits)
                for index, start in enumerate(starts[row : row + size], first + row)
            ]
            drive(policy, Lockstep(episodes, stacked, list) if batched else episodes[0])
        yield from (episode.recorder.trajectory() for episode in episodes)


class _WrappedEpisode:
    """A wrapper may end an episode early, but the score is of the whole horizon."""

    def __init__(
        self, stack: Stack, start: Array, seed: int, index: int, agent: str, exits: ExitStack
    ) -> None:
        system = stack.system
        # The plant's seed is that of the wrappers' noise too.
        kick_seed = scored_seeds(seed, index + 1)[index] if system.is_random else None
        self.recorder = _Recorder(stack.episode_plant(), system, start, kick_seed)
        self._env = exits.enter_context(stack.around(self.recorder, seed + index))
        self.observation, _ = self._env.reset(seed=seed + index)
        self._agent, self._idle = agent, 0

    @property
    def running(self) -> bool:
        return not self.recorder.finished

    def step(self, action: Any) -> None:
        before = len(self.recorder.costs)
        try:
            self.observation, *_ = self._env.step(action)
        except (ValueError, TypeError, AssertionError) as error:
            raise blame(self._agent, error) from error
        self._idle = 0 if len(self.recorder.costs) > before else self._idle + 1
        if self._idle > _IDLE_CALLS:
            raise InputError("A wrapper never passes steps on to the environment. Remove it.")


class _Recorder(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Sits next to the plant: sets the start and kicks, and keeps true states, inputs and costs."""

    def __init__(self, plant: Env, system: System, start: Array, kick_seed: int | None) -> None:
        super().__init__(plant)
        self._system, self._kick_seed = system, kick_seed
        self.states, self.crashed = [start], False
        self.inputs: list[Array] = []
        self.costs: list[float] = []
        self.readings: list[Array] = []

    @property
    def finished(self) -> bool:
        return self.crashed or len(self.costs) >= self._system.steps

    def trajectory(self) -> Trajectory:
        inputs = np.clip(self.inputs, *self._system.limits.T)
        readings = np.array(self.readings) if self._system.sensors.declared else None
        costs = np.array(self.costs)
        return Trajectory(np.array(self.states), inputs, costs, self.crashed, readings)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if self.costs and not self.finished:
            raise InputError("A wrapper resets the environment in mid-episode. Remove it.")
        seed = seed if self._kick_seed is None else self._kick_seed
        options = {**(options or {}), "x0": self.states[0]}
        if self._system.vary and options.get("parameters"):
            raise InputError(
                "A wrapper sets the parameters in `reset`, but a score draws its own, for every "
                "agent and the optimum alike. Remove it, and give the ranges in `vary`."
            )
        observation, info = self.env.reset(seed=seed, options=options)
        self.readings[:1] = [observation.copy()]
        return observation, info

    def step(self, action: Any) -> Any:
        result = observation, reward, terminated, _, info = self.env.step(action)
        if not self.finished:
            self.states.append(info.get("state", observation).copy())
            self.readings.append(observation.copy())
            self.inputs.append(np.array(action, dtype=np.float64).ravel())
            self.costs.append(-float(reward))
            self.crashed = terminated
        return result

"""Episodes through a user's wrappers, scored on what the plant beneath them really does."""

from contextlib import ExitStack
from typing import Any

import gymnasium
import numpy as np

from koopman_gym.adapters.layers import Env, is_real
from koopman_gym.adapters.models import blame
from koopman_gym.adapters.route import Route
from koopman_gym.errors import InputError
from koopman_gym.evaluation.policy import ScoredPolicy, stacked
from koopman_gym.simulation.kicks import scored_seeds
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_IDLE_CALLS = 1000  # No wrapper that delays actions holds back this many.
_TRIED_STARTS = 4


def takes_wrapped_batches(route: Route, policy: ScoredPolicy, starts: Array) -> bool:
    if route.is_borrowed:
        return False
    with ExitStack() as exits:
        episodes = [_Episode(route, start, 0, 0, exits) for start in starts[:_TRIED_STARTS]]
        observations = [episode.observation for episode in episodes]
        return policy.takes_batches(observations, episodes[0].action_shape)


def wrapped_episodes(
    route: Route, policy: ScoredPolicy, starts: Array, seed: int, first: int
) -> list[Trajectory]:
    """Each start has its own copy of the wrappers. Several are run with one call a step.

    These are the episodes of a score with this `seed`, from the index `first` on.
    """
    with ExitStack() as exits:
        episodes = [_Episode(route, x, seed, index, exits) for index, x in enumerate(starts, first)]
        shape = episodes[0].action_shape
        policy.reset()
        # A wrapper may end an episode early, but the score is of the whole horizon.
        while not all(episode.recorder.finished for episode in episodes):
            observations = [episode.observation for episode in episodes]
            if len(episodes) == 1:
                actions = [policy.action(observations[0], shape)]
            else:
                actions = policy.actions(stacked(observations), len(episodes), shape)
            for episode, action in zip(episodes, actions, strict=True):
                if not episode.recorder.finished:
                    episode.step(action, policy.name)
    return [episode.recorder.trajectory() for episode in episodes]


class _Episode:
    def __init__(self, route: Route, start: Array, seed: int, index: int, exits: ExitStack) -> None:
        system = route.stack.system
        kick_seed = scored_seeds(seed, index + 1)[index] if system.is_noisy else None
        self.recorder = _Recorder(route.plant(), system, start, kick_seed)
        self._env = exits.enter_context(route.around(self.recorder, seed + index))
        self.observation, _ = self._env.reset(seed=seed + index)
        space = self._env.action_space
        self.action_shape = space.shape if is_real(space) else None
        self._idle = 0

    def step(self, action: Any, agent: str) -> None:
        before = len(self.recorder.costs)
        try:
            self.observation, *_ = self._env.step(action)
        except (ValueError, TypeError, AssertionError) as error:
            raise blame(agent, error) from error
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

    @property
    def finished(self) -> bool:
        return self.crashed or len(self.costs) >= self._system.steps

    def trajectory(self) -> Trajectory:
        inputs = np.clip(self.inputs, *self._system.limits.T)
        return Trajectory(np.array(self.states), inputs, np.array(self.costs), self.crashed)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if self.costs and not self.finished:
            raise InputError("A wrapper resets the environment in mid-episode. Remove it.")
        seed = seed if self._kick_seed is None else self._kick_seed
        return self.env.reset(seed=seed, options={**(options or {}), "x0": self.states[0]})

    def step(self, action: Any) -> Any:
        result = state, reward, terminated, _, _ = self.env.step(action)
        if not self.finished:
            self.states.append(state.copy())
            self.inputs.append(np.array(action, dtype=np.float64).ravel())
            self.costs.append(-float(reward))
            self.crashed = terminated
        return result

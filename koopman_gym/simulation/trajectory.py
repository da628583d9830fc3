"""The loop in which a policy plays, and one recorded episode."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.stepper import Floats, RunningEpisode, State, Stepper
from koopman_gym.systems.informed import informed_states
from koopman_gym.systems.system import System
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States (k + 1, n), clipped inputs (k, m) and the cost of each step (k,).

    On a plant with sensors, `readings` (k + 1, p) are what they gave.
    """

    states: Array
    inputs: Array
    costs: Array
    diverged: bool = False
    readings: Array | None = None

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    def _informed(self, drawn: Array) -> "Trajectory":
        """As an episode of the informed System, whose last states are the draws."""
        return replace(self, states=informed_states(self.states, drawn))


class Driven(Protocol):
    """One episode, or several in lockstep with a row each."""

    @property
    def running(self) -> bool: ...

    @property
    def observation(self) -> Any: ...

    def step(self, action: Any) -> None: ...


@dataclass(frozen=True)
class Lockstep:
    """Episodes as one. `stack` joins their observations, and `split` gives each its action."""

    episodes: Sequence[Driven]
    stack: Callable[[list[Any]], Any]
    split: Callable[[Any], Sequence[Any]]

    @property
    def running(self) -> bool:
        return any(episode.running for episode in self.episodes)

    @property
    def observation(self) -> Any:
        return self.stack([episode.observation for episode in self.episodes])

    def step(self, action: Any) -> None:
        for episode, row in zip(self.episodes, self.split(action), strict=True):
            if episode.running:
                episode.step(row)


def drive(policy: Policy, episodes: Driven, first_step: int = 0) -> None:
    """A law counts from `first_step`. Any other policy must know by itself where it takes over."""
    memory = policy.first_memory()
    if isinstance(policy, FeedbackLaw):
        memory = policy.first_memory(first_step)
    while episodes.running:
        memory, action = policy.step(memory, episodes.observation)
        episodes.step(action)


def simulate(
    system: System, start: Array, policy: Policy, key: int | None = None, first_step: int = 0
) -> Trajectory:
    """The episode from `first_step` on. The policy gets each observation as a tuple.

    It has the noise of `key`; without one, it has none.
    """
    episode = RecordedEpisode(system, start, key, first_step)
    drive(policy, episode, first_step)
    return episode.trajectory()


class RecordedEpisode:
    """An episode from a given start, which runs until it crashes or reaches the horizon."""

    def __init__(self, system: System, start: Array, key: int | None, first_step: int) -> None:
        stepper, state = system.derived(Stepper), tuple(start.tolist())
        self._episode = RunningEpisode(stepper, state, key, first_step, system.steps)
        self.crashed = False
        self.states, self._held, self._costs = [state], list[State](), list[float]()
        self.observation, self.running = self._episode.observation, first_step < system.steps
        self._readings = [self.observation] if system.sensors.declared else []

    def step(self, action: Floats) -> None:
        episode = self._episode
        cost, self.crashed, held = episode.step(action)
        self.states.append(episode.state)
        self._held.append(held)
        self._costs.append(cost)
        taken, horizon = episode.clock
        self.observation, self.running = episode.observation, taken < horizon and not self.crashed
        if self._readings:
            self._readings.append(self.observation)

    def trajectory(self) -> Trajectory:
        inputs = np.array(self._held, ndmin=2)
        readings = np.array(self._readings) if self._readings else None
        costs = np.array(self._costs)
        return Trajectory(np.array(self.states), inputs, costs, self.crashed, readings)

"""How the oracle finds its answers. Each takes checked states (k, n) that share one step."""

import warnings
from abc import ABC, abstractmethod

import numpy as np

from koopman_gym.optimum.exact.riccati import ExactOptimum
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array


def warn(doubt: str) -> None:
    warnings.warn(doubt, RuntimeWarning, stacklevel=2)


class Answers(ABC):
    reference: str | None = None  # The controller that the answers come from, if there is one

    def __init__(self, system: System) -> None:
        self.system = system

    @property
    @abstractmethod
    def policy(self) -> Policy: ...

    @property
    @abstractmethod
    def is_exact(self) -> bool: ...

    @property
    def exact_law(self) -> FeedbackLaw | None:
        """The Riccati law, if that is optimal from the usual starts."""
        return self.system.derived(ExactOptimum).law if self.is_exact else None

    @abstractmethod
    def optimal_cost(self, start: Array) -> float: ...

    @abstractmethod
    def actions(self, states: Array, step: int) -> Array: ...

    @abstractmethod
    def advantages(self, states: Array, inputs: Array, step: int) -> Array: ...

    def values(self, states: Array, step: int) -> Array:
        if step == self.system.steps:
            return self.system.terminal_costs(states)
        return self._values(states, step)

    def regrets(self, episode: Trajectory, steps: list[int], key: int) -> Array:
        """If the optimum took over at each of these steps. `key` is that of the episode's kicks."""
        totals = np.cumsum([0, *episode.costs])[steps]
        for row, step in enumerate(steps):
            if step < self.system.steps:
                totals[row] += self._cost_to_go(episode.states[step], step, key)
        return np.asarray(totals - totals[0])

    @abstractmethod
    def _values(self, states: Array, step: int) -> Array: ...

    def _cost_to_go(self, x: Array, step: int, key: int) -> float:
        return float(self._values(x[None], step)[0])

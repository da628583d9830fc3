"""An agent on an identified System with no sensors, whose environment shows the whole state."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.agent.estimating import EstimatingAgent
from koopman_gym.estimation.estimator import EstimatingMemory, EstimatingPolicy, Estimator
from koopman_gym.estimation.observed import Unfiltered
from koopman_gym.simulation.policy import Policy
from koopman_gym.systems.system import System
from koopman_gym.values import Array, real_array, vector


class ObservedAgent(EstimatingAgent):
    """`act` takes the plain measurement, and estimates the state from all that it has seen and done
    since `reset`. It also takes a whole state, as the System's own environment gives."""

    def _doubts_on(self, plant: System) -> list[str]:
        whole, given = self.system.states, plant.readings
        if given == whole or len(given) != len(whole) or len(given) == len(self._readings):
            return []
        return [
            f"It took the states of {plant.name}, ({', '.join(given)}), for its model's, "
            f"({', '.join(whole)}). If they differ, give the plant `sensors` for the readings "
            f"({', '.join(self._readings)})."
        ]

    def reset(self) -> None:
        super().reset()
        self.agent.reset()

    def checked_state(self, observation: ArrayLike) -> Array:
        if real_array(observation, "The observation").shape[-1:] == (self.system.n,):
            return super().checked_state(observation)
        return vector(observation, self._readings, "The measurement")

    def details(self) -> dict[str, Any]:
        return self.agent.details()

    def save(self, folder: str | os.PathLike[str]) -> None:
        self.agent.save(folder)

    def _new_estimator(self) -> Estimator:
        return (
            Unfiltered(self.system) if self.agent._needs_no_observer else super()._new_estimator()
        )

    def _stated_policy(self) -> Policy:
        is_all_read = len(self._readings) == self.system.n
        if is_all_read and self.system.observer and self.system.observer.holds_target:
            return self._policy
        return _ReadingsOrState(self._policy)

    def _scored_law(self) -> None:
        return None

    def _does_more(self) -> bool:
        return self.agent._does_more()

    def _takes(self) -> list[tuple[str, ...]]:
        return [self._readings, self.system.states]


class _ReadingsOrState(NamedTuple):
    """A caller of `act` may give either, and does not say which."""

    estimating: EstimatingPolicy

    def first_memory(self) -> EstimatingMemory:
        return self.estimating.first_memory()

    def step(self, memory: EstimatingMemory, observation: Array) -> tuple[EstimatingMemory, Array]:
        estimating = self.estimating
        if len(observation) != estimating.size:
            return estimating.step(memory, observation)
        own, action = estimating.acted(memory.policy, observation, np.zeros((1, len(observation))))
        return memory._replace(policy=own), action

"""A model-based agent on a plant with sensors or drawn parameters: it acts on their estimate."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.agent.folder import write_law
from koopman_gym.agent.interface import Agent, InFront, law_on, policy_of
from koopman_gym.errors import DesignError
from koopman_gym.estimation.detectability import blind_spot
from koopman_gym.estimation.estimator import EstimatingLaw, EstimatingPolicy, estimator_of
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.informed import informed_system, with_parameters_as_loads
from koopman_gym.systems.system import System
from koopman_gym.values import Array


class EstimatingAgent(InFront):
    """`act` takes the readings. `agent` acts on the mean of a Kalman filter.

    Attributes:
        estimated: The names of the entries of `estimate`: the states, then the drawn parameters.
    """

    def __init__(self, system: System, agent: Agent, adapt: bool) -> None:
        super().__init__(system, agent)
        self.adapt, self.estimated = adapt, (*system.states, *system.vary)
        self.caveats += tuple(filter(None, [blind_spot(system)]))
        self._estimator = estimator_of(system, adapt)
        cautious = None if agent._does_more() else agent._cautious_policy()
        self._policy = EstimatingPolicy(
            system, self._estimator, cautious or policy_of(agent), agent.system.n, bool(cautious)
        )
        memory, readings = self._belief, system.sensors.read(system.target)
        for _ in range(2):  # It compiles now, and not in its first actions.
            memory = self._estimator.step(memory, system.holding_input, readings)

    @property
    def estimate(self) -> Array:
        """The filter's mean after the last `act`; before any, what it expects of a start."""
        return np.array(self._estimator.mean(self._belief))

    @property
    def deviation(self) -> Array:
        """The standard deviation of each entry of `estimate`."""
        return np.asarray(np.linalg.norm(self._estimator.root(self._belief), axis=0))

    def details(self) -> dict[str, Any]:
        facts = super().details() | {"estimator": "It acts on an unscented Kalman filter's mean."}
        return facts | {"adapt": self.adapt} if self.system.vary else facts

    def save(self, folder: str | os.PathLike[str]) -> None:
        agent = self.agent
        estimator = {"adapt": self.adapt, "system": self.system.file_content()}
        law, details = agent._whole_law(), agent.details()
        write_law(Path(folder), agent.system, law, details, agent.caveats, estimator)

    def to_c(self, name: str = "control") -> str:
        return self.agent._to_c(
            name,
            "The C function is the law alone, and has no estimator. Its x is "
            f"({', '.join(self.agent.system.states)}): estimate that from the readings "
            f"({', '.join(self.system.readings)}) yourself.",
        )

    @property
    def _belief(self) -> Any:
        (memory,) = self._agent_memory or (None,)
        return self._estimator.first_memory() if memory is None else memory.belief

    def _stated_policy(self) -> EstimatingPolicy:
        return self._policy

    def _scored_law(self) -> FeedbackLaw | None:
        return self._law_with_filter

    @cached_property
    def _law_with_filter(self) -> FeedbackLaw | None:
        law = law_on(self.agent, self.agent.system)
        return law and EstimatingLaw.of(self._policy, law)

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code cannot be pickled, so the estimator is made again."""
        kept = {"_agent_memory", "_agent_state", "_agent_from_training_id", "caveats"}
        state = {name: value for name, value in vars(self).items() if name in kept}
        return EstimatingAgent, (self.system, self.agent, self.adapt), state


def through_estimator(
    design: Callable[[System], Agent], system: System, takes_parameters: bool, adapt: bool
) -> EstimatingAgent:
    """The agent is designed as if it saw the state and, if it `takes_parameters`, the draws."""
    adapts = bool(system.vary) and adapt
    if adapts and takes_parameters:
        return EstimatingAgent(system, _on_parameters(design, system), adapt)
    agent = design(system.nominal)
    if adapts:
        agent.caveats += (
            f"It acts on the estimated state, but is designed for the nominal "
            f"{', '.join(system.vary)}. nmpc plans with their estimates.",
        )
    return EstimatingAgent(system, agent, adapt)


def _on_parameters(design: Callable[[System], Agent], system: System) -> Agent:
    """A product of a parameter and a state may rule out a design that the nominal plant has."""
    try:
        return design(informed_system(system))
    except DesignError:
        return design(with_parameters_as_loads(system))
